import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { DataSpec } from '../../crds/data.js';
import type { GitSpec } from '../../crds/source.js';
import { valueOfKey } from '../config/language/data.js';

// How Git is told where to connect and with what. Secrets go in its environment, never its arguments.

/** Only OpenSSH's key has to be a file. It exists for the length of a fetch, in the source's private folder. */
const IDENTITY_FILE = 'identity';
const CONFIG_FILE = 'access.config';
const CREDENTIAL_HELPER = `!f() { test "$1" = get && printf 'username=%s\\npassword=%s\\n' "$KEDGE_GIT_USERNAME" "$KEDGE_GIT_PASSWORD"; }; f`;

function configText(entries: [section: string, key: string, value: string][]): string {
  return entries
    .map(([section, key, value]) => `[${section}]\n\t${key} = ${JSON.stringify(value)}\n`)
    .join('');
}

/** For every Git command. It keeps the daemon user's own Git settings out. */
export function baseGitEnvironment(folder: string): Record<string, string> {
  return {
    GIT_CONFIG_GLOBAL: join(folder, CONFIG_FILE),
    GIT_ALLOW_PROTOCOL: 'file:http:https:ssh',
    GIT_TERMINAL_PROMPT: '0',
    GIT_ASKPASS: '/bin/false',
    GIT_NO_REPLACE_OBJECTS: '1',
    LC_ALL: 'C',
  };
}

/** Writes what a fetch needs into the folder that Git runs in, and gives its further variables. */
export function prepareAccess(folder: string, spec: GitSpec, secret: DataSpec): Record<string, string> {
  const key = (name: string): string | undefined => valueOfKey(secret, name)?.toString();
  const write = (name: string, text: string): void =>
    writeFileSync(join(folder, name), `${text.trimEnd()}\n`, { mode: 0o600 });
  const [identity, authority, knownHosts] = [
    key('identity'),
    key('ca.crt'),
    spec.known_hosts ?? key('known_hosts'),
  ];
  const password = (key('password') ?? key('token'))?.trim();
  const origin = /^https?:\/\/[^/]+/.exec(spec.url)?.[0];
  const local = spec.url.replace(/^file:\/\//, '').replace(/\/+$/, '');

  const config: Parameters<typeof configText>[0] = [['gc', 'autoDetach', 'false']];
  // Only for this server, so that a redirect elsewhere gets no password.
  if (origin && password !== undefined)
    config.push([`credential ${JSON.stringify(origin)}`, 'helper', CREDENTIAL_HELPER]);
  // Root named this repository, so it need not be owned by the daemon's user.
  if (local.startsWith('/'))
    config.push(['safe', 'directory', local], ['safe', 'directory', `${local}/.git`]);
  write(CONFIG_FILE, configText(config));

  const ssh = ['ssh -F /dev/null -o BatchMode=yes -o StrictHostKeyChecking=yes -o UpdateHostKeys=no'];
  if (knownHosts) ssh.push('-o UserKnownHostsFile=known_hosts -o GlobalKnownHostsFile=/dev/null');
  if (identity) ssh.push(`-o IdentitiesOnly=yes -o IdentityAgent=none -i ${IDENTITY_FILE}`);
  for (const [name, text] of Object.entries({
    known_hosts: knownHosts,
    [IDENTITY_FILE]: identity,
    'ca.crt': authority,
  }))
    if (text) write(name, text);
  return {
    GIT_SSH_COMMAND: ssh.join(' '),
    GIT_SSH_VARIANT: 'ssh',
    ...(authority && { GIT_SSL_CAINFO: join(folder, 'ca.crt') }),
    ...(password !== undefined && {
      KEDGE_GIT_USERNAME: key('username')?.trim() ?? 'git',
      KEDGE_GIT_PASSWORD: password,
    }),
  };
}

export function removeAccess(folder: string): void {
  for (const name of [IDENTITY_FILE, CONFIG_FILE]) rmSync(join(folder, name), { force: true });
}
