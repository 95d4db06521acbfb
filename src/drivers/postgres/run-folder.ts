import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import type { KeyPair } from '../../secrets/certificates.js';
import {
  certificateNameOf,
  type Declared,
  hbaConf,
  identConf,
  postgresqlConf,
  type ServerMode,
} from './configuration.js';
import {
  dataFolderOf,
  isRoot,
  memoOf,
  type Postgres,
  replicaSetOf,
  runFolderOf,
  socketFolderOf,
} from './context.js';

// A server's configuration and keys. They are outside its data, so that no clone or rewind carries them along.

/** They are made anew at each start, and must not fail for a clock that is wrong. */
const VALIDITY = { now: Date.UTC(2000, 0), lifetimeMs: 200 * 365 * 86_400_000 };
const LONGEST_SOCKET_PATH = 107;

export const fileOf = (app: Postgres, name: string): string => join(runFolderOf(app), name);

/** Returns whether the file has changed. */
function install(app: Postgres, name: string, text: string, mode = 0o600): boolean {
  const path = fileOf(app, name);
  if (existsSync(path) && readFileSync(path, 'utf8') === text) return false;
  const { uid, gid } = memoOf(app).account;
  writeFileSync(`${path}.new`, text, { mode });
  chmodSync(`${path}.new`, mode);
  if (isRoot()) chownSync(`${path}.new`, uid, gid);
  renameSync(`${path}.new`, path);
  return true;
}

async function authorityOf(app: Postgres): Promise<KeyPair> {
  const { deriveAuthority } = await import('../../secrets/certificates.js');
  return deriveAuthority(replicaSetOf(app).key(), `Kedge CA for ${app.object.name}`.slice(0, 64), VALIDITY);
}

export async function createRunFolder(app: Postgres): Promise<void> {
  const [folder, sockets] = [runFolderOf(app), socketFolderOf(app)];
  if (`${sockets}/.s.PGSQL.${app.values.port}`.length > LONGEST_SOCKET_PATH)
    throw new Error(`the path of its socket in ${sockets} would be too long; give Kedge a shorter root`);
  removeRunFolder(app);
  mkdirSync(sockets, { recursive: true });
  const parents = isRoot() && app.host.paths.runtime ? [app.host.paths.runtime] : [];
  for (const path of [...parents, dirname(folder), folder, sockets]) chmodSync(path, 0o755);
  const { uid, gid } = memoOf(app).account;
  if (isRoot()) chownSync(sockets, uid, gid);
  const { makeServerPair } = await import('../../secrets/certificates.js');
  const authority = await authorityOf(app);
  const { node } = replicaSetOf(app);
  const server = await makeServerPair(authority, [node], VALIDITY, node.slice(0, 64));
  install(app, 'ca.crt', authority.certificate, 0o644);
  install(app, 'server.crt', server.certificate, 0o644);
  install(app, 'server.key', server.key);
}

export const removeRunFolder = (app: Postgres): void =>
  rmSync(runFolderOf(app), { recursive: true, force: true });

/** What lets this node in at the primary of one term, as texts and as libpq's parameters. */
export async function credentialsFor(app: Postgres, term: number) {
  const { makeClientCertificate, newPrivateKey } = await import('../../secrets/certificates.js');
  const [authority, key] = [await authorityOf(app), newPrivateKey()];
  const cert = await makeClientCertificate(authority, certificateNameOf(term), key, VALIDITY);
  const installFiles = (): Record<string, string> => {
    install(app, 'replica.key', key);
    install(app, 'replica.crt', cert);
    const [sslrootcert, sslcert, sslkey] = [
      fileOf(app, 'ca.crt'),
      fileOf(app, 'replica.crt'),
      fileOf(app, 'replica.key'),
    ];
    return { sslmode: 'verify-ca', sslrootcert, sslcert, sslkey };
  };
  return { tls: { ca: authority.certificate, cert, key }, installFiles };
}

/** Returns whether anything has changed. */
export function writeConfiguration(app: Postgres, declared: Declared, mode: ServerMode): boolean {
  const { superuser } = app.values;
  const users = new Set([userInfo().username, memoOf(app).account.name ?? '']);
  return [
    install(app, 'postgresql.conf', postgresqlConf(dataFolderOf(app), declared, mode)),
    install(app, 'pg_ident.conf', identConf(superuser, [...users], mode)),
    install(app, 'pg_hba.conf', hbaConf(superuser, declared, mode)),
  ].includes(true);
}

export function writeCandidate(app: Postgres, declared: Declared): string {
  install(app, 'candidate.conf', postgresqlConf(dataFolderOf(app), declared, { type: 'detached' }));
  return fileOf(app, 'candidate.conf');
}
