import { valueOfKey } from '../../config/language/data.js';
import { attempt, type ToolCall, toolFailure } from '../../host/storage/tools.js';
import { monotonicNow } from '../../util/time.js';
import type { Resource } from '../driver.js';

// The passphrase of a disk.crypt, which goes to cryptsetup on its standard input and is written nowhere.

type Holder = Pick<Resource, 'rid' | 'data' | 'host' | 'signal'> & { values: { secret: string } };

export const KEY_SUFFIX = '_crypt_passphrase';
const WRONG_PASSPHRASE = 2;
/** A test takes seconds of processor time, by design. */
const RETEST_MS = 60_000;

const keyOf = ({ rid }: Holder): string => `${rid.replace('#', '_')}${KEY_SUFFIX}`;
export const placeOf = (disk: Holder): string => `the key ${keyOf(disk)} of sec/${disk.values.secret}`;

export function passphraseOf(disk: Holder): Buffer {
  const passphrase = valueOfKey(disk.data('sec', disk.values.secret) ?? {}, keyOf(disk));
  if (!passphrase?.length)
    throw new Error(`${placeOf(disk)} must hold the passphrase, and is missing or empty`);
  return passphrase;
}

/** With the size, cryptsetup fails if the daemon ends before it has written all of it. */
export const fromInput = (passphrase: Buffer): string[] => [
  '--key-file=-',
  `--keyfile-size=${passphrase.length}`,
];

/** By the UUID of each open device, the last passphrase that was tried. A digest in the ledger would help to guess it. */
const tried = new Map<string, { passphrase: Buffer; failedAt?: number }>();

export const noteOpened = (uuid: string, passphrase: Buffer): void => void tried.set(uuid, { passphrase });
export const noteClosed = (uuid: string): void => void tried.delete(uuid);

/** Throws if the Secret would no longer open the device, so that this is known before the next start. */
export async function assertStillOpens(disk: Holder, uuid: string, path: string): Promise<void> {
  const passphrase = passphraseOf(disk);
  const last = tried.get(uuid);
  if (
    !last?.passphrase.equals(passphrase) ||
    monotonicNow() - (last.failedAt ?? Number.POSITIVE_INFINITY) > RETEST_MS
  ) {
    const call: ToolCall = ['cryptsetup', 'open', '--test-passphrase', ...fromInput(passphrase), path];
    const result = await attempt(disk, call, passphrase);
    if (result.code !== 0 && result.code !== WRONG_PASSPHRASE) throw toolFailure(call, result, result.stderr);
    tried.set(uuid, { passphrase, failedAt: result.code === 0 ? undefined : monotonicNow() });
  }
  if (tried.get(uuid)?.failedAt !== undefined)
    throw new Error(`${placeOf(disk)} no longer opens ${path}, so the next start would fail`);
}
