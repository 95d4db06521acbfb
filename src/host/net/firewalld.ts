import { existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { isV6 } from '../../util/ip/address.js';
import { sameJson } from '../../util/records.js';
import { monotonicNow } from '../../util/time.js';
import { replaceFile } from '../system/files.js';
import { findTool, requireTool } from '../system/tools.js';
import { lossInReload } from './firewalld-reload.js';
import { type Caller, runTool, tryTool } from './tools.js';

// Kedge's policy in firewalld, whose verdict no rule of ours outweighs. A policy can open forwarding alone, while
// a trusting zone would open the host's own ports too. It is asked through busctl, as firewall-cmd is slow to start.

const BUS_SOCKET = '/run/dbus/system_bus_socket';
const SERVICE = 'org.fedoraproject.FirewallD1';
const FIREWALLD = [SERVICE, '/org/fedoraproject/FirewallD1'];
const BUS = ['org.freedesktop.DBus', '/org/freedesktop/DBus', 'org.freedesktop.DBus'];
/** A start waits for these calls, so a firewalld that hangs must not hold it for long. */
const ANSWER_SECONDS = 10;
const RELOAD_SECONDS = 45;
/** How long a reason not to reload is taken to stand. Finding it starts eight programs. */
const LOSS_STANDS_MS = 60_000;

/** Traffic that may be forwarded. Both are ranges. */
export interface Passage {
  from: string;
  to?: string;
}

type PolicySettings = Record<string, { data: string[] } | undefined>;

/** Whether firewalld could be running, now or later. It starts no process. */
export const mayHaveFirewalld = (): boolean =>
  existsSync(BUS_SOCKET) && findTool('firewall-cmd') !== undefined;

const familyOf = ({ from }: Passage): string => (isV6(from) ? 'ipv6' : 'ipv4');

/** In the very words in which firewalld gives it back. */
const richRuleOf = (passage: Passage): string =>
  `rule family="${familyOf(passage)}" source address="${passage.from}"${passage.to ? ` destination address="${passage.to}"` : ''} accept`;

/** Without zones a policy is not in force. */
const zonesFor = (passages: readonly Passage[]): string[] => (passages.length > 0 ? ['ANY'] : []);

function xmlOf(passages: readonly Passage[]): string {
  const lines = [
    '<description>Forwarding for the containers of Kedge, which rewrites this file.</description>',
    ...zonesFor(passages).map((zone) => `<ingress-zone name="${zone}"/><egress-zone name="${zone}"/>`),
    ...passages.map((passage) => {
      const destination = passage.to ? `<destination address="${passage.to}"/>` : '';
      return `<rule family="${familyOf(passage)}"><source address="${passage.from}"/>${destination}<accept/></rule>`;
    }),
  ];
  return `<?xml version="1.0" encoding="utf-8"?>\n<policy target="CONTINUE">\n  ${lines.join('\n  ')}\n</policy>\n`;
}

/** The first value of the answer. */
async function call<T>(
  caller: Caller,
  purpose: string,
  words: string[],
  seconds = ANSWER_SECONDS,
): Promise<T> {
  const options = ['--auto-start=no', '--json=short', `--timeout=${seconds}`];
  const argv = [requireTool('busctl'), ...options, 'call', ...words];
  const answer = await runTool(caller, purpose, { argv });
  return answer.trim() ? JSON.parse(answer).data[0] : (undefined as T);
}

const callPolicies = <T>(caller: Caller, purpose: string, ...words: string[]): Promise<T> =>
  call(caller, purpose, [...FIREWALLD, `${SERVICE}.policy`, ...words]);

/** Nothing while firewalld is not running. */
async function policiesInForce(caller: Caller): Promise<string[] | undefined> {
  if (!mayHaveFirewalld()) return undefined;
  const isRunning = findTool('busctl')
    ? await call<boolean>(caller, 'ask whether firewalld runs', [...BUS, 'NameHasOwner', 's', SERVICE])
    : (await tryTool(caller, { argv: [requireTool('firewall-cmd'), '--state'] })).code === 0;
  return isRunning ? callPolicies(caller, 'ask firewalld for its policies', 'getPolicies') : undefined;
}

/** It is kept in a file too, so that it is in force at once after a reload or a restart of firewalld. */
export class FirewalldPolicy {
  readonly #file: string;
  #loss: { what: string; until: number } | undefined;

  constructor(private readonly name: string) {
    this.#file = `/etc/firewalld/policies/${name}.xml`;
  }

  get exists(): boolean {
    return existsSync(this.#file);
  }

  /** Opens these passages and no others. The policy is first made when a running firewalld needs it. */
  async keep(caller: Caller, passages: readonly Passage[]): Promise<void> {
    if (this.exists) this.#write(passages);
    else if (passages.length === 0) return;
    const policies = await policiesInForce(caller);
    if (!policies) return;
    this.#write(passages);
    if (!policies.includes(this.name)) {
      if (passages.length === 0) return;
      await this.#reload(caller);
    }
    this.#loss = undefined;
    await this.#setInForce(caller, passages);
  }

  /** For once it is empty. firewalld itself forgets it at its next reload. */
  remove(): void {
    // The second is the copy that `--runtime-to-permanent` leaves.
    for (const file of [this.#file, `${this.#file}.old`].filter(existsSync)) rmSync(file);
  }

  #write(passages: readonly Passage[]): void {
    const xml = xmlOf(passages);
    if (this.exists && readFileSync(this.#file, 'utf8') === xml) return;
    mkdirSync(dirname(this.#file), { recursive: true });
    replaceFile(this.#file, xml, 0o644);
  }

  /** Only a reload makes firewalld take a new policy. */
  async #reload(caller: Caller): Promise<void> {
    if (!this.#loss || monotonicNow() > this.#loss.until) {
      const zone = await call<string>(caller, 'ask firewalld', [...FIREWALLD, SERVICE, 'getDefaultZone']);
      const what = await lossInReload(caller, zone);
      if (!what) return call(caller, 'reload firewalld', [...FIREWALLD, SERVICE, 'reload'], RELOAD_SECONDS);
      this.#loss = { what, until: monotonicNow() + LOSS_STANDS_MS };
    }
    throw new Error(
      `firewalld forwards none of the containers' traffic until it is reloaded, which would drop ${this.#loss.what}; save what you need, and run \`firewall-cmd --reload\``,
    );
  }

  async #setInForce(caller: Caller, passages: readonly Passage[]): Promise<void> {
    const purpose = `keep the policy ${this.name} in firewalld`;
    const present = await callPolicies<PolicySettings>(caller, purpose, 'getPolicySettings', 's', this.name);
    const wanted = Object.entries({
      rich_rules: passages.map(richRuleOf),
      ingress_zones: zonesFor(passages),
      egress_zones: zonesFor(passages),
    });
    if (wanted.every(([key, words]) => sameJson(words.toSorted(), (present[key]?.data ?? []).toSorted())))
      return;
    const settings = wanted.flatMap(([key, words]) => [key, 'as', String(words.length), ...words]);
    await callPolicies(
      caller,
      purpose,
      'setPolicySettings',
      'sa{sv}',
      this.name,
      String(wanted.length),
      ...settings,
    );
  }
}
