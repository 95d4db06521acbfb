import { randomUUID } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { StonithValues } from '../../config/keywords/stonith.js';
import type { Host } from '../../host/host.js';
import type { Captured } from '../../host/process/processes.js';
import { describeExit } from '../../host/process/spawn.js';
import { bootFolder } from '../../host/system/paths.js';
import { oneLine, shorten } from '../../util/text.js';

// What all types of stonith device share.

export type Credentials = Partial<Record<'username' | 'password' | 'key', string>>;

export interface Switching {
  host: Host;
  victim: string;
  values: StonithValues;
  credentials: Credentials;
  signal: AbortSignal;
}

export type Power = 'on' | 'off';

export interface PowerSwitch {
  /** Resolves only on the device's confirmation. */
  powerOff(switching: Switching): Promise<void>;
  /** Changes nothing. */
  askPower(switching: Switching): Promise<Power>;
}

const LONGEST_OUTPUT = 300;

export function failure(program: string, result: Captured, { password }: Credentials): Error {
  const output = result.stderr.trim() || result.stdout.trim();
  const said = shorten(oneLine(password ? output.replaceAll(password, '***') : output), LONGEST_OUTPUT);
  return new Error(
    `${program} ${result.code === 0 ? 'refused' : describeExit(result)}${said && `: ${said}`}`,
  );
}

/** Runs `work` with the path of the private key, which is in a file only for that long if it is a Secret's. */
export async function withKeyFile<T>(
  { host, values, credentials }: Switching,
  work: (file: string | undefined) => Promise<T>,
): Promise<T> {
  if (!credentials.key) return work(values.key);
  const file = join(bootFolder(host.paths), `stonith-${randomUUID()}.key`);
  try {
    // ssh takes a key with CRLF, or without a last line break, for a broken one.
    writeFileSync(file, `${credentials.key.trim().replaceAll('\r\n', '\n')}\n`, { mode: 0o600 });
    return await work(file);
  } finally {
    rmSync(file, { force: true });
  }
}
