import { createHash } from 'node:crypto';
import { existsSync, renameSync } from 'node:fs';
import { ensureRepository, removeAll, removeLocks, removeRefs } from './git-layout.js';
import type { ObjectFormat, Ref } from './git-refs.js';
import { GitFailed, type GitRunner, type RunOptions, unlessGitFailed } from './git-runner.js';
import { parseTree, type TreeEntry } from './git-tree.js';
import { DamagedCopy } from './snapshot.js';

/** Keeps the applied revision from Git's garbage collection, whatever the remote forgets. */
const APPLIED_REF = 'refs/kedge/applied';
const FETCH = [
  'fetch',
  '--quiet',
  '--prune',
  '--no-tags',
  '--no-recurse-submodules',
  '--no-write-fetch-head',
];

export interface Fetch extends RunOptions {
  url: string;
  refspecs: readonly string[];
}

/** A bare repository that holds what has been fetched in one object format. */
export class GitCopy {
  /** A read has failed, so the next fetch starts from nothing. */
  isDamaged = false;
  #mayHaveLocks = true;
  #retained: string | undefined;

  constructor(
    readonly folder: string,
    readonly format: ObjectFormat,
    private readonly runner: GitRunner,
  ) {}

  get exists(): boolean {
    return existsSync(this.folder);
  }

  /**
   * Git's exit code does not tell whose fault a failed fetch is, but a second one into an empty repository
   * does. That one takes this one's place only if it works.
   */
  async update(fetch: Fetch, applied: string | undefined): Promise<void> {
    if (!this.exists) this.isDamaged = false;
    if (!this.isDamaged && (await this.#fetch(fetch).then(() => true, unlessGitFailed))) return;
    const fresh = new GitCopy(`${this.folder}.new`, this.format, this.runner);
    const discarded = `${this.folder}.old`;
    try {
      for (const folder of [fresh.folder, discarded]) removeAll(folder);
      await fresh.#fetch(fetch);
      if (applied) await fresh.#salvage(applied, this, fetch.signal);
      this.#prepare();
      renameSync(this.folder, discarded);
      renameSync(fresh.folder, this.folder);
      [this.isDamaged, this.#retained] = [false, undefined];
    } finally {
      for (const folder of [fresh.folder, discarded]) removeAll(folder);
    }
  }

  async retain(commit: string, signal: AbortSignal): Promise<void> {
    if (commit === this.#retained || !this.exists) return;
    await this.#git(['update-ref', APPLIED_REF, commit], { signal }).then(() => {
      this.#retained = commit;
    }, unlessGitFailed);
  }

  /** The id of each name, or nothing where there is no such object. */
  async idsOf(names: readonly string[], signal: AbortSignal): Promise<(string | undefined)[]> {
    if (names.length === 0) return [];
    const input = `${names.join('\n')}\n`;
    const lines = String(await this.#read(['cat-file', '--batch-check'], { signal, input })).split('\n');
    return names.map((_, index) => /^([0-9a-f]+) \w+ \d+$/.exec(lines[index] ?? '')?.[1]);
  }

  /** Those of the refs that lead to a commit, each with that commit. An `id` may be a ref of this copy. */
  async commitsOf(refs: readonly Ref[], signal: AbortSignal): Promise<Ref[]> {
    const commits = await this.idsOf(
      refs.map(({ id }) => `${id}^{commit}`),
      signal,
    );
    return refs.flatMap(({ name }, index) => (commits[index] ? { name, id: commits[index] } : []));
  }

  /** The commits that ids with this start lead to. No ref of the same name can stand in for one. */
  async commitsStartingWith(prefix: string, signal: AbortSignal): Promise<Ref[]> {
    const ids = String(await this.#read(['rev-parse', `--disambiguate=${prefix}`], { signal })).match(/\w+/g);
    return this.commitsOf(
      (ids ?? []).map((id) => ({ name: id, id })),
      signal,
    );
  }

  /** Call before saying that a commit is not here: Git reports one that it cannot read as missing. */
  async assertWholeHistory(signal: AbortSignal): Promise<void> {
    await this.#read(['rev-list', '--quiet', '--glob=refs/kedge/*'], { signal });
  }

  async tree(commit: string, signal: AbortSignal): Promise<TreeEntry[]> {
    return parseTree(String(await this.#read(['ls-tree', '-r', '-t', '-l', '-z', commit], { signal })));
  }

  async blobs(ids: readonly string[], signal: AbortSignal): Promise<Buffer[]> {
    if (ids.length === 0) return [];
    const output = await this.#read(['cat-file', '--batch'], { signal, input: `${ids.join('\n')}\n` });
    let at = 0;
    return ids.map((id) => {
      const start = output.indexOf('\n', at) + 1;
      const size = Number(output.toString('latin1', at, start - 1).split(' ')[2]);
      const content = output.subarray(start, start + size);
      // Git does not compare what it reads with the id.
      if (createHash(this.format).update(`blob ${size}\0`).update(content).digest('hex') !== id)
        throw this.#damaged(`the object ${id} cannot be read`);
      at = start + size + 1;
      return content;
    });
  }

  remove(): void {
    removeAll(this.folder);
  }

  async #fetch({ url, refspecs, ...options }: Fetch): Promise<void> {
    try {
      await this.#git([...FETCH, '--', url, ...refspecs], options);
    } catch (error) {
      this.#mayHaveLocks = true;
      throw error;
    }
  }

  /** The remote may no longer have the applied revision, and the damage may have spared it. */
  async #salvage(commit: string, from: GitCopy, signal: AbortSignal): Promise<void> {
    if ((await this.idsOf([commit], signal))[0]) return;
    // One bad ref would fail the fetch.
    removeRefs(from.folder);
    from.#prepare();
    const refspecs = [`+${commit}:${APPLIED_REF}`];
    await this.#fetch({ url: from.folder, refspecs, signal }).catch(unlessGitFailed);
  }

  /** For what can fail only through a fault of this copy. */
  #read(args: readonly string[], options: RunOptions): Promise<Buffer> {
    return this.#git(args, options).catch((error: unknown) => {
      throw error instanceof GitFailed ? this.#damaged(error.message) : error;
    });
  }

  #damaged(detail: string): DamagedCopy {
    this.isDamaged = true;
    return new DamagedCopy(this.folder, detail);
  }

  async #git(args: readonly string[], options: RunOptions): Promise<Buffer> {
    this.#prepare();
    return this.runner.git(this.folder, args, options);
  }

  #prepare(): void {
    ensureRepository(this.folder, this.format);
    if (this.#mayHaveLocks) removeLocks(this.folder);
    this.#mayHaveLocks = false;
  }
}
