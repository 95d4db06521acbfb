import { existsSync, readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { DrbdRecord } from '../../../crds/drbd-resource.js';
import { spawnCommand } from '../../host/process/spawn.js';
import { type Asker, ask, attempt, type ToolCall, toolFailure } from '../../host/storage/tools.js';
import { makePrivateFolder, replaceFile } from '../../host/system/files.js';
import { requireTool } from '../../host/system/tools.js';
import type { Resource } from '../driver.js';
import type { PeerAccess } from '../peer-access.js';
import { configurationOf } from './configuration.js';
import type { drbdKeywords } from './keywords.js';
import { type DrbdEvent, type DrbdState, parseEvent, parseState } from './state.js';

// DRBD's module and programs.

const VERSION_FILE = '/sys/module/drbd/version';

export interface Attached {
  /** The device beneath. */
  disk: string;
  /** Its size when DRBD last took that in. */
  knownSize?: number;
}

export interface Made extends Partial<Pick<DrbdRecord, 'minor' | 'port'>> {
  /** The name under which the store knows whether the copy is current. */
  res?: string;
  /** Its disk has failed since it was last level with the other, perhaps before the store heard of it. */
  hasFailed?: boolean;
  /** The device was blank, and Kedge made the metadata. */
  isCreated?: boolean;
  /** The generation that the copy had after its last fence. */
  fencedGeneration?: string;
}

export type Drbd = Resource<typeof drbdKeywords, Attached, Made>;

export function peersOf({ peerAccess }: Drbd): PeerAccess {
  if (!peerAccess) throw new Error('DRBD needs a cluster, as the store decides which copy is current');
  return peerAccess;
}

export async function loadModule(asker: Asker): Promise<void> {
  requireTool('drbdadm');
  if (!existsSync(VERSION_FILE)) await attempt(asker, ['modprobe', 'drbd']);
  if (!existsSync(VERSION_FILE))
    throw new Error(
      "the kernel has no drbd module; it comes with Debian's linux-image packages, or with drbd-dkms",
    );
}

export const majorVersion = (): number => Number.parseInt(readFileSync(VERSION_FILE, 'utf8'), 10);

/** Nothing if DRBD does not have the resource up. */
export async function readState(drbd: Drbd): Promise<DrbdState | undefined> {
  if (!existsSync(VERSION_FILE)) return undefined;
  const output = await ask(drbd, ['drbdsetup', 'events2', '--now', '--statistics', 'all']);
  if (!output.includes('exists -')) throw new Error('drbdsetup has not listed all of the state');
  return parseState(output, drbd.values.res);
}

/** Gives the way to stop. `onEnd` is called if the stream ends by itself. */
export function followEvents(
  name: string,
  onEvent: (event: DrbdEvent) => void,
  onEnd: () => void,
): () => void {
  // Otherwise it would outlive the daemon until DRBD next has something to say.
  const argv = [requireTool('setpriv'), '--pdeathsig', 'KILL', requireTool('drbdsetup'), 'events2', 'all'];
  const { child, exited } = spawnCommand({ argv }, ['ignore', 'pipe', 'ignore']);
  if (child.stdout)
    createInterface({ input: child.stdout }).on('line', (line) => {
      const event = parseEvent(line);
      if (event.fields.name === name) onEvent(event);
    });
  exited.then(onEnd, onEnd);
  return () => void child.kill('SIGKILL');
}

/** Apart from /etc/drbd.d, where DRBD's own service would bring the resource up without asking the store. */
export const configurationFile = ({ host, values }: Drbd): string =>
  join(host.paths.var, 'drbd', `${values.res}.conf`);

/** It must exist only during a promotion for which the store has struck the peer off. */
export const permitFile = (drbd: Drbd): string => `${configurationFile(drbd)}.promoting`;

/** DRBD takes up to 63 characters. */
const secretOf = (drbd: Drbd): string =>
  peersOf(drbd).key(`drbd ${drbd.values.res}`).toString('hex').slice(0, 48);

/** Gives the text. */
export function writeConfiguration(drbd: Drbd, record: DrbdRecord, disk: string): string {
  const text = configurationOf({
    name: drbd.values.res,
    record,
    node: peersOf(drbd).node,
    hostname: hostname(),
    disk,
    secret: secretOf(drbd),
    permit: permitFile(drbd),
    resyncRate: drbd.values.resync_rate,
    majorVersion: majorVersion(),
  });
  const file = configurationFile(drbd);
  if (existsSync(file) && readFileSync(file, 'utf8') === text) return text;
  makePrivateFolder(join(file, '..'));
  replaceFile(file, text);
  return text;
}

export const drbdadmCall = (drbd: Drbd, ...args: string[]): ToolCall => [
  'drbdadm',
  ...['--config-file', configurationFile(drbd)],
  ...args,
  drbd.values.res,
];

/** It quotes the command that has failed, with the secret in it. */
export async function drbdadm(drbd: Drbd, ...args: string[]): Promise<void> {
  const call = drbdadmCall(drbd, ...args);
  const result = await attempt(drbd, call);
  if (result.code !== 0)
    throw toolFailure(call, result, drbd.withoutSecrets(result.stderr || result.stdout, [secretOf(drbd)]));
}

/** DRBD gives a copy a new one whenever it begins to differ from the other, or is promoted by force. */
export async function generationOf(drbd: Drbd): Promise<string | undefined> {
  const { stdout } = await attempt(drbd, drbdadmCall(drbd, 'get-gi'));
  // The last bit tells the role.
  return /^[0-9A-F]{15}(?=[0-9A-F]:)/m.exec(stdout)?.[0];
}

/** Brings the resource up, and leaves it unconnected. */
export async function attach(drbd: Drbd): Promise<void> {
  const steps = majorVersion() >= 9 ? ['up', 'disconnect --force'] : ['new-resource', 'new-minor', 'attach'];
  for (const step of steps) await drbdadm(drbd, ...step.split(' '));
}
