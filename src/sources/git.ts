import { mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { DataSpec } from '../../crds/data.js';
import type { GitSpec } from '../../crds/source.js';
import type { Processes } from '../host/process/processes.js';
import { prepareAccess, removeAccess } from './git-access.js';
import { GitCopy } from './git-copy.js';
import { moveFirstReleaseCopy, removeAll } from './git-layout.js';
import {
  formatOf,
  fullNamesOf,
  mayBeCommit,
  type ObjectFormat,
  parseRefs,
  type Ref,
  soleCommit,
} from './git-refs.js';
import { GitRunner, type RunOptions } from './git-runner.js';
import { assertSigned } from './git-signatures.js';
import { GitTree } from './git-tree.js';
import { commitOverlay } from './overlay-snapshot.js';
import {
  BadRevision,
  DamagedCopy,
  exclusionMatcher,
  MissingFolder,
  type Snapshot,
  sortListed,
} from './snapshot.js';

const LONGEST_LINK = 4096;
/** A commit may be on any branch or tag. */
const EVERYTHING = ['heads', 'tags'];

/** Where the copy keeps each of the remote's refs that the spec's may mean. */
const targetRef = (index: number): string => `refs/kedge/target${index === 0 ? '' : `-${index}`}`;

export interface GitLook {
  spec: GitSpec;
  secret: DataSpec;
  /** It is given back if the ref still stands for it. */
  known: Snapshot | undefined;
  /** The revision that must stay readable. */
  applied: string | undefined;
  signal: AbortSignal;
}

/** One source's view of its repository. A Git repository has one object format, so there is a copy for each. */
export class GitRepository {
  readonly #runner: GitRunner;
  readonly #copies: Record<ObjectFormat, GitCopy>;
  #isOpen = false;

  constructor(
    private readonly folder: string,
    processes: Processes,
  ) {
    this.#runner = new GitRunner(folder, processes);
    const copy = (format: ObjectFormat): GitCopy => new GitCopy(join(folder, format), format, this.#runner);
    this.#copies = { sha1: copy('sha1'), sha256: copy('sha256') };
  }

  /** The revision that the spec's ref now stands for. Throws AmbiguousRef or BadRevision. */
  async look(look: GitLook): Promise<Snapshot> {
    const { applied, signal } = look;
    await this.#open(signal);
    if (applied) await this.#copies[formatOf(applied)].retain(applied, signal);
    return this.#latest(look).catch((error: unknown) => {
      if (error instanceof DamagedCopy) return this.#latest(look);
      throw error;
    });
  }

  /** A revision that was fetched before. */
  async recall(commit: string, spec: GitSpec, signal: AbortSignal): Promise<Snapshot> {
    await this.#open(signal);
    const copy = this.#copies[formatOf(commit)];
    if (copy.exists && (await copy.idsOf([commit], signal))[0]) return this.#snapshot(commit, spec, signal);
    if (copy.exists) await copy.assertWholeHistory(signal);
    throw new Error('this node has no copy of it');
  }

  remove(): void {
    removeAll(this.folder);
  }

  async #open(signal: AbortSignal): Promise<void> {
    if (!this.#isOpen) await this.#runner.endLeftovers(signal);
    this.#isOpen = true;
    if (statSync(this.folder, { throwIfNoEntry: false })?.isFile()) removeAll(this.folder);
    mkdirSync(this.folder, { recursive: true, mode: 0o700 });
    removeAccess(this.folder);
    moveFirstReleaseCopy(this.folder, this.#copies.sha1.folder);
  }

  async #latest(look: GitLook): Promise<Snapshot> {
    const { spec, known, applied, signal } = look;
    const ref = String(spec.ref ?? 'HEAD').replace(/^([\da-f]{40}|[\da-f]{64})$/i, (id) => id.toLowerCase());
    const commit = (await this.#pinnedHere(ref, signal)) ?? (await this.#fetch(ref, look));
    // The copy in a format that the remote has left is kept for as long as the applied revision is in it.
    for (const copy of Object.values(this.#copies))
      if (copy.format !== formatOf(commit) && copy.format !== formatOf(applied ?? commit)) copy.remove();
    return commit === known?.revision ? known : this.#snapshot(commit, spec, signal);
  }

  /** A commit never changes, so one that is here needs no fetch, unless the name has had another meaning. */
  async #pinnedHere(ref: string, signal: AbortSignal): Promise<string | undefined> {
    if (!mayBeCommit(ref)) return undefined;
    for (const copy of Object.values(this.#copies).filter(({ exists, isDamaged }) => exists && !isDamaged)) {
      const [commit, ...others] = await copy.commitsStartingWith(ref, signal);
      if (!commit) continue;
      const namesakes = EVERYTHING.map((type) => ({ name: ref, id: `refs/kedge/${type}/${ref}` }));
      if (commit.id !== ref) others.push(...(await copy.commitsOf(namesakes, signal)));
      if (others.every(({ id }) => id === commit.id)) return commit.id;
    }
    return undefined;
  }

  async #fetch(ref: string, look: GitLook): Promise<string> {
    const { spec, secret, applied, signal } = look;
    const types = mayBeCommit(ref) ? EVERYTHING : [];
    const names = fullNamesOf(ref);
    const missing = new Error(
      types.length > 0
        ? `no branch or tag of the repository holds a commit ${ref}`
        : `the repository has no commit under the ref ${ref}`,
    );
    try {
      const options = { signal, env: prepareAccess(this.folder, spec, secret) };
      const listed = await this.#list(
        spec.url,
        [...names, ...types.map((type) => `refs/${type}/*`)],
        options,
      );
      const named = listed.filter(({ name }) => names.includes(name));
      const [first] = types.length > 0 ? listed : named;
      if (!first) throw missing;
      const copy = this.#copies[formatOf(first.id)];
      // Each meaning of an ambiguous ref is fetched: they may agree, and the applied revision is behind one.
      const targets = named.map(({ name }, index) => ({ name, id: targetRef(index) }));
      const refspecs = [
        ...types.map((type) => `+refs/${type}/*:refs/kedge/${type}/*`),
        ...targets.map(({ name, id }) => `+${name}:${id}`),
      ];
      if (types.length > 0 || !(await hasFetched(copy, named, signal)))
        await copy.update({ url: spec.url, refspecs, ...options }, applied);
      const meanings = await copy.commitsOf(targets, signal);
      if (types.length > 0) meanings.push(...(await copy.commitsStartingWith(ref, signal)));
      const commit = soleCommit(ref, meanings);
      if (commit) return commit;
      await copy.assertWholeHistory(signal);
      throw missing;
    } finally {
      removeAccess(this.folder);
    }
  }

  /** Outside any repository, so that a failure cannot be a copy's. */
  async #list(url: string, patterns: readonly string[], options: RunOptions): Promise<Ref[]> {
    const nowhere = join(this.folder, 'nowhere');
    return parseRefs(String(await this.#runner.git(nowhere, ['ls-remote', '--', url, ...patterns], options)));
  }

  /** Throws BadRevision if the commit is not signed as the spec requires, or lacks its path. */
  async #snapshot(commit: string, spec: GitSpec, signal: AbortSignal): Promise<Snapshot> {
    const copy = this.#copies[formatOf(commit)];
    // Read first, so that a damaged commit is not taken for an unsigned one.
    const entries = await copy.tree(commit, signal);
    if (spec.signers)
      await assertSigned(this.#runner, { repository: copy.folder, commit }, spec.signers, signal);
    const links = entries
      .filter(({ type, size }) => type === 'link' && size <= LONGEST_LINK)
      .map(({ id }) => id);
    const targets = await copy.blobs(links, signal);
    const tree = new GitTree(entries, new Map(links.map((id, index) => [id, String(targets[index])])));
    const base = spec.path ?? '.';
    const folder = tree.resolve(base);
    if (folder === 'outside') throw new BadRevision(commit, `the path ${base} leads out of the repository`);
    if (folder?.type !== 'folder') throw new MissingFolder(commit, `it has no folder ${base}`);
    if (spec.kustomize) return commitOverlay(commit, folder.path, tree, copy);
    return {
      revision: commit,
      base,
      ...sortListed(tree.manifestsIn(folder, exclusionMatcher(spec.exclude))),
      read: (wanted, reading) =>
        copy.blobs(
          wanted.map(({ version }) => version),
          reading,
        ),
    };
  }
}

async function hasFetched(copy: GitCopy, refs: readonly Ref[], signal: AbortSignal): Promise<boolean> {
  if (!copy.exists || copy.isDamaged) return false;
  const here = await copy.idsOf(
    refs.map((_, index) => targetRef(index)),
    signal,
  );
  return refs.every(({ id }, index) => id === here[index]);
}
