import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { shortRevision } from '../../crds/source.js';
import { requireTool } from '../host/system/tools.js';
import { oneLine } from '../util/text.js';
import { GitFailed, type GitRunner } from './git-runner.js';
import { BadRevision } from './snapshot.js';

/** Against the spec's keys alone: the keyring and the list of signers are made anew each time. */
export async function assertSigned(
  runner: GitRunner,
  { repository, commit }: { repository: string; commit: string },
  signers: readonly string[],
  signal: AbortSignal,
): Promise<void> {
  const home = join(runner.folder, 'signers');
  rmSync(home, { recursive: true, force: true });
  mkdirSync(home, { mode: 0o700 });
  const armoured = signers.filter((key) => key.includes('BEGIN PGP'));
  const sshKeys = signers.filter((key) => !armoured.includes(key));
  writeFileSync(join(home, 'gpg.conf'), 'no-autostart\n');
  writeFileSync(join(home, 'ssh'), sshKeys.map((key) => `* ${oneLine(key)}\n`).join(''));
  const options = { signal, env: { GNUPGHOME: home } };
  if (sshKeys.length > 0) requireTool('ssh-keygen');
  if (armoured.length > 0)
    await runner.run([requireTool('gpg'), '--batch', '--quiet', '--import'], {
      ...options,
      input: armoured.join('\n'),
    });
  try {
    const allowed = `gpg.ssh.allowedSignersFile=${join(home, 'ssh')}`;
    await runner.git(repository, ['-c', allowed, 'verify-commit', commit], options);
  } catch (error) {
    if (!(error instanceof GitFailed)) throw error;
    const detail = error.message ? ` (${error.message})` : '';
    throw new BadRevision(commit, `${shortRevision(commit)} is not signed by any of the signers${detail}`);
  }
}
