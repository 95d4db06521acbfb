import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { DataSpec } from '../../crds/data.js';
import { type GitSpec, shortRevision } from '../../crds/source.js';
import { messageOf } from '../errors.js';
import type { Processes } from '../host/process/processes.js';
import { requireTool } from '../host/system/tools.js';
import { LIMITS } from '../limits.js';
import { oneLine, shorten } from '../util/text.js';
import { baseGitEnvironment, prepareAccess, removeAccess } from './git-access.js';
import { GitTree, parseTree } from './git-tree.js';
import { BadRevision, exclusionMatcher, type Snapshot, sortListed } from './snapshot.js';

const TARGET_REF = 'refs/kedge/target';
const LONGEST_LINK = 4096;

class GitFailed extends Error {}

/** One source's bare copy of its repository, worked with the system's `git`. */
export class GitRepository {
  #isPrepared = false;

  constructor(
    private readonly folder: string,
    private readonly processes: Processes,
  ) {}

  /** Gives the commit that the spec's ref now stands for. */
  async fetch(spec: GitSpec, secret: DataSpec, signal: AbortSignal): Promise<string> {
    await this.#prepare(signal);
    const ref = String(spec.ref ?? 'HEAD');
    const mayBeCommit = /^[0-9a-f]{7,64}$/.test(ref);
    // A commit never changes, so one that is here needs no fetch.
    const known = mayBeCommit ? await this.#commitOf([ref], signal) : undefined;
    if (known) return known;
    const refspecs = mayBeCommit
      ? ['+refs/heads/*:refs/kedge/heads/*', '+refs/tags/*:refs/kedge/tags/*']
      : [`+${ref}:${TARGET_REF}`];
    try {
      const env = prepareAccess(this.folder, spec, secret);
      await this.#git(
        [
          'fetch',
          '--quiet',
          '--no-tags',
          '--no-recurse-submodules',
          '--no-write-fetch-head',
          '--',
          spec.url,
          ...refspecs,
        ],
        { signal, env },
      );
    } catch (error) {
      // A fetch that was killed may have left locks.
      this.#isPrepared = false;
      throw error;
    } finally {
      removeAccess(this.folder);
    }
    const commit = await this.#commitOf(
      mayBeCommit ? [ref, `refs/kedge/heads/${ref}`, `refs/kedge/tags/${ref}`] : [TARGET_REF],
      signal,
    );
    if (!commit) throw new Error(`no branch or tag of the repository holds a commit ${ref}`);
    return commit;
  }

  /** Throws BadRevision if the commit is not signed as the spec requires, or lacks its path. */
  async snapshot(commit: string, spec: GitSpec, signal: AbortSignal): Promise<Snapshot> {
    if (spec.signers) await this.#verify(commit, spec.signers, signal);
    const entries = parseTree(
      (await this.#git(['ls-tree', '-r', '-t', '-l', '-z', commit], { signal })).toString(),
    );
    const links = entries
      .filter(({ type, size }) => type === 'link' && size <= LONGEST_LINK)
      .map(({ id }) => id);
    const targets = await this.#blobs(links, signal);
    const tree = new GitTree(entries, new Map(links.map((id, index) => [id, String(targets[index])])));
    const base = spec.path ?? '.';
    const folder = tree.resolve(base);
    if (folder === 'outside') throw new BadRevision(commit, `the path ${base} leads out of the repository`);
    if (folder?.type !== 'folder') throw new BadRevision(commit, `it has no folder ${base}`);
    const listed = tree.manifestsIn(folder, exclusionMatcher(spec.exclude));
    return {
      revision: commit,
      base,
      ...sortListed(listed),
      read: (wanted, reading) =>
        this.#blobs(
          wanted.map(({ version }) => version),
          reading,
        ),
    };
  }

  remove(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }

  async #prepare(signal: AbortSignal): Promise<void> {
    if (this.#isPrepared) return;
    // What a daemon that was killed has left.
    await this.processes.family(this.folder).terminate(0, signal);
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    const names = existsSync(join(this.folder, 'refs'))
      ? readdirSync(this.folder, { recursive: true, encoding: 'utf8' })
      : [];
    for (const name of names)
      if (/\.lock$|\/tmp_pack_/.test(name)) rmSync(join(this.folder, name), { force: true });
    await this.#git(['init', '--quiet', '--bare', '--template='], { signal });
    this.#isPrepared = true;
  }

  async #commitOf(names: readonly string[], signal: AbortSignal): Promise<string | undefined> {
    const input = names.map((name) => `${name}^{commit}\n`).join('');
    return /^([0-9a-f]+) commit /m.exec(
      (await this.#git(['cat-file', '--batch-check'], { signal, input })).toString(),
    )?.[1];
  }

  async #blobs(ids: readonly string[], signal: AbortSignal): Promise<Buffer[]> {
    if (ids.length === 0) return [];
    const output = await this.#git(['cat-file', '--batch'], { signal, input: `${ids.join('\n')}\n` });
    let at = 0;
    return ids.map((id) => {
      const start = output.indexOf('\n', at) + 1;
      const size = Number(output.toString('latin1', at, start - 1).split(' ')[2]);
      if (Number.isNaN(size)) throw new GitFailed(`the object ${id} is missing from ${this.folder}`);
      at = start + size + 1;
      return output.subarray(start, start + size);
    });
  }

  /** Against the spec's keys alone: the keyring and the list of signers are made anew each time. */
  async #verify(commit: string, signers: readonly string[], signal: AbortSignal): Promise<void> {
    const home = join(this.folder, 'signers');
    rmSync(home, { recursive: true, force: true });
    mkdirSync(home, { mode: 0o700 });
    const armoured = signers.filter((key) => key.includes('BEGIN PGP'));
    const sshKeys = signers.filter((key) => !armoured.includes(key));
    writeFileSync(join(home, 'gpg.conf'), 'no-autostart\n');
    writeFileSync(join(home, 'ssh'), sshKeys.map((key) => `* ${oneLine(key)}\n`).join(''));
    const env = { GNUPGHOME: home };
    if (sshKeys.length > 0) requireTool('ssh-keygen');
    if (armoured.length > 0)
      await this.#run([requireTool('gpg'), '--batch', '--quiet', '--import'], {
        signal,
        env,
        input: armoured.join('\n'),
      });
    try {
      await this.#git(['-c', `gpg.ssh.allowedSignersFile=${join(home, 'ssh')}`, 'verify-commit', commit], {
        signal,
        env,
      });
    } catch (error) {
      if (!(error instanceof GitFailed)) throw error;
      throw new BadRevision(
        commit,
        `${shortRevision(commit)} is not signed by any of the signers${error.message ? ` (${messageOf(error)})` : ''}`,
      );
    }
  }

  #git(
    args: readonly string[],
    options: { signal: AbortSignal; env?: Record<string, string>; input?: string },
  ): Promise<Buffer> {
    return this.#run([requireTool('git'), ...args], options);
  }

  async #run(
    argv: string[],
    { signal, env, input }: { signal: AbortSignal; env?: Record<string, string>; input?: string },
  ): Promise<Buffer> {
    const command = { argv, input, cwd: this.folder, env: { ...baseGitEnvironment(this.folder), ...env } };
    const { code, stdout, stderr } = await this.processes.exchange(
      command,
      { family: this.folder, mostBytes: LIMITS.revisionBytes },
      signal,
    );
    if (code === 0) return stdout;
    throw new GitFailed(
      shorten(
        oneLine(stderr.replace(/^(fatal|error): |^@+.*|Please make sure[\s\S]*/gm, '')).replace(/\.$/, ''),
        400,
      ),
    );
  }
}
