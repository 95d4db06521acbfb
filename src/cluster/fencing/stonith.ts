import type { MembershipSpec } from '../../../crds/membership.js';
import { nodeKind } from '../../../crds/node.js';
import type { Catalog } from '../../config/catalog.js';
import { type StonithValues, stonithKeywords, stonithTypeOf } from '../../config/keywords/stonith.js';
import { valueOfKey } from '../../config/language/data.js';
import { parseKeywords } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { KedgeError, messageOf } from '../../errors.js';
import type { PowerReport } from '../../gen/kedge/v1/cluster_service.js';
import type { Host } from '../../host/host.js';
import type { Reader } from '../../runtime/controller.js';
import type { EvalContextReader } from '../../runtime/eval-context-reader.js';
import type { EventRecorder } from '../../runtime/events.js';
import { readData } from '../../secrets/data-reader.js';
import type { Vault } from '../../secrets/vault.js';
import { withDeadline } from '../../util/time.js';
import { ilo } from './ilo.js';
import { fenceAgent, userCommand } from './power-programs.js';
import type { Credentials, PowerSwitch, Switching } from './power-switch.js';
import { type DeclaredDevice, devicesFor } from './stonith-devices.js';

const SWITCHES = { command: userCommand, agent: fenceAgent, ilo };

export const NO_DEVICE = 'no stonith device is declared for it';

/** How long to wait after this many failures. */
export const stonithBackoffMs = (failures: number): number => Math.min(2 ** failures, 30) * 1000;

interface StonithSetting {
  host: Host;
  /** It holds the devices and their Secrets also while etcd is down. */
  mirror: Reader;
  evalContexts: EvalContextReader;
  catalog: Catalog;
  vault: Vault;
  events: EventRecorder;
  membership(): MembershipSpec;
}

/** Powers other nodes off, from this one. */
export class Stonith {
  constructor(private readonly setting: StonithSetting) {}

  /** Those that the node `by` has for the victim. */
  devices(victim: string, reader = this.setting.mirror, by?: string): DeclaredDevice[] {
    const { evalContexts, catalog, membership } = this.setting;
    const evalContext = evalContexts.read(reader);
    return devicesFor(victim, {
      reader,
      catalog,
      membership: membership(),
      evalContext: by ? evalContext.as(by) : evalContext,
    });
  }

  /**
   * Tries each device until one confirms, and gives its name. Rejects with what each of them said.
   * `reprieve` calls it off as `signal` does, and must not outlive the attempt.
   */
  async powerOff(victim: string, signal: AbortSignal, reprieve?: AbortSignal): Promise<string> {
    const either = new AbortController();
    const follow = (): void => either.abort(signal.aborted ? signal.reason : reprieve?.reason);
    if (signal.aborted || reprieve?.aborted) follow();
    for (const one of [signal, reprieve]) one?.addEventListener('abort', follow);
    try {
      return await this.#tryEach(victim, either.signal);
    } finally {
      signal.removeEventListener('abort', follow);
    }
  }

  async #tryEach(victim: string, signal: AbortSignal): Promise<string> {
    const failures: string[] = [];
    for (const device of this.devices(victim)) {
      try {
        await this.#use(device, victim, signal, (type, switching) => type.powerOff(switching));
        return device.name;
      } catch (error) {
        signal.throwIfAborted();
        failures.push(`${device.name}: ${messageOf(error).replace(/\.$/, '')}`);
      }
    }
    throw new KedgeError('precondition', failures.join('; ') || NO_DEVICE);
  }

  /** What each device says of the node. */
  async askPower(node: string, signal: AbortSignal): Promise<PowerReport[]> {
    const reports: PowerReport[] = [];
    for (const device of this.devices(node)) {
      const answer = await this.#use(device, node, signal, (type, switching) =>
        type.askPower(switching),
      ).then(
        (power) => ({ power, error: '' }),
        (error: unknown) => ({ power: '', error: messageOf(error) }),
      );
      reports.push({ node, device: device.name, ...answer });
    }
    return reports;
  }

  record(
    victim: string,
    reason: 'Stonith' | 'StonithFailed' | 'Recovered',
    message: string,
    by?: string,
  ): void {
    const node = { kind: nodeKind.name, metadata: { name: victim } };
    this.setting.events.record(node, { type: 'Warning', reason, message }, by);
  }

  async #use<T>(
    { texts, fault }: DeclaredDevice,
    victim: string,
    signal: AbortSignal,
    work: (type: PowerSwitch, switching: Switching) => Promise<T>,
  ): Promise<T> {
    if (fault) throw new Error(fault);
    const values = parseKeywords(stonithKeywords, texts);
    const switching = { host: this.setting.host, victim, values, credentials: this.#credentials(values) };
    return withDeadline(values.timeout, signal, (limited) =>
      work(SWITCHES[stonithTypeOf(texts)], { ...switching, signal: limited }),
    );
  }

  #credentials({ credentials: path, username }: StonithValues): Credentials {
    if (!path) return { username };
    const data = readData(this.setting.mirror, this.setting.vault, path);
    if (!data) throw new Error(`there is no Secret ${formatPath(path)}`);
    // A value that came from a file ends in a line break, and Windows may have put a mark before it.
    const read = (key: string): string | undefined =>
      valueOfKey(data, key)
        ?.toString()
        .replace(/^\uFEFF|\r?\n$/g, '');
    return { username: read('username') ?? username, password: read('password'), key: read('key') };
  }
}
