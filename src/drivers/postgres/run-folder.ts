import { X509Certificate } from 'node:crypto';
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
import { shortDigest } from '../../config/data-uses.js';
import { loginAuthorityOf, serverAuthorityOf, trustedBy, VALIDITY } from './authorities.js';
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
  const authority = await serverAuthorityOf(app);
  const { node } = replicaSetOf(app);
  const server = await makeServerPair(authority, [node], VALIDITY, node.slice(0, 64));
  install(app, 'ca.crt', await trustedBy(app), 0o644);
  install(app, 'server.crt', server.certificate, 0o644);
  install(app, 'server.key', server.key);
}

export const removeRunFolder = (app: Postgres): void =>
  rmSync(runFolderOf(app), { recursive: true, force: true });

/** What lets this node in at the primary of one term, as texts and as libpq's parameters. */
export async function credentialsFor(app: Postgres, term: number) {
  const { makeClientCertificate, newPrivateKey } = await import('../../secrets/certificates.js');
  const [authority, key] = [await loginAuthorityOf(app), newPrivateKey()];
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
  return { tls: { ca: (await serverAuthorityOf(app)).certificate, cert, key }, installFiles };
}

/** Follows a change of the authorities for logins. Connections that are open stay so. */
export async function keepLogins(app: Postgres, reload: () => void): Promise<void> {
  const read = (name: string): string | undefined =>
    existsSync(fileOf(app, name)) ? readFileSync(fileOf(app, name), 'utf8') : undefined;
  const { key, loginKeys } = replicaSetOf(app);
  const wanted = shortDigest(loginKeys());
  if ((read('logins') ?? shortDigest([key()])) === wanted) return;
  const { makeClientCertificate } = await import('../../secrets/certificates.js');
  install(app, 'ca.crt', await trustedBy(app), 0o644);
  const held = read('replica.crt');
  if (held) {
    // For the same key and term: only following a primary earns a certificate for its term.
    const { subject, publicKey } = new X509Certificate(held);
    const pem = publicKey.export({ type: 'spki', format: 'pem' }).toString();
    const name = subject.replace('CN=', '');
    const renewed = await makeClientCertificate(await loginAuthorityOf(app), name, pem, VALIDITY);
    if (read('replica.crt') === held) install(app, 'replica.crt', renewed);
  }
  reload();
  install(app, 'logins', wanted);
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
