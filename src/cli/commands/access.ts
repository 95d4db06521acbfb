import { createPublicKey } from 'node:crypto';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { credentialKind } from '../../../crds/user.js';
import { KedgeError } from '../../errors.js';
import { type Cli, UsageError } from '../context.js';
import { print, tell } from '../output/terminal.js';

interface Lifetime {
  duration?: number;
}

function secondsOf({ duration }: Lifetime): number {
  if (duration === 0) throw new UsageError('--duration must be more than 0; every credential expires');
  return Math.ceil((duration ?? 0) / 1000);
}

export async function whoami(cli: Cli): Promise<void> {
  const { name, grants } = await (await cli.client()).access.whoAmI({});
  print([name, ...grants].join(' '));
}

export async function printAuthority(cli: Cli): Promise<void> {
  print((await (await cli.client()).access.getPublicKeys({})).caCertificate.trimEnd());
}

export async function createToken(cli: Cli, user: string, options: Lifetime): Promise<void> {
  const lifetimeSeconds = secondsOf(options);
  const { token, id, expiresAt } = await (await cli.client()).access.createToken({ user, lifetimeSeconds });
  print(token);
  tell(`the token ${id} lasts until ${expiresAt}, and is not shown again`);
}

export async function createCertificate(
  cli: Cli,
  user: string,
  options: Lifetime & { outDir: string },
): Promise<void> {
  const lifetimeSeconds = secondsOf(options);
  const pathOf = (suffix: string): string => join(options.outDir, `${user}.${suffix}`);
  const taken = [pathOf('key'), pathOf('crt')].find((path) => existsSync(path));
  if (taken) throw new KedgeError('already-exists', `${taken} exists already; choose another --out-dir`);
  mkdirSync(options.outDir, { recursive: true });
  // The private key never leaves this host.
  const privateKey = (await import('../../secrets/certificates.js')).newPrivateKey();
  const publicKey = createPublicKey(privateKey).export({ type: 'spki', format: 'pem' }).toString();
  const { certificate, id, expiresAt } = await (await cli.client()).access.createCertificate({
    user,
    publicKey,
    lifetimeSeconds,
  });
  writeFileSync(pathOf('key'), privateKey, { flag: 'wx', mode: 0o600 });
  writeFileSync(pathOf('crt'), certificate, { flag: 'wx' });
  print(`${pathOf('crt')}\n${pathOf('key')}`);
  tell(`the certificate ${id} lasts until ${expiresAt}`);
}

export async function revoke(cli: Cli, id: string): Promise<void> {
  await (await cli.client()).delete({ kind: credentialKind.name, name: id });
  print(`${id} revoked`);
}
