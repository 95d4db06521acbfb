import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { RUN_OUTPUT_BYTES, type RunOutput, type RunRecord, runsToKeep } from '../../../crds/task-run.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { Host } from '../../../src/host/host.js';
import type { OutputLog } from '../../../src/host/logs/output-log.js';
import { makePrivateFolder, replaceFile, replaceFileDurably } from '../../../src/host/system/files.js';
import type { Paths } from '../../../src/host/system/paths.js';
import { bootId } from '../../../src/host/system/procfs.js';
import { readState, serializeState } from '../../../src/host/system/state-file.js';
import { groupBy } from '../../../src/util/records.js';

const INDEX = 'index.json';

type Ending = Pick<RunRecord, 'result' | 'endedAt' | 'exitCode' | 'signal' | 'cause'>;

const folderOf = (paths: Paths, { namespace, kind, name }: ObjectPath): string =>
  join(paths.taskRuns, `${namespace}+${kind}+${name}`);

export function removeRunHistory(paths: Paths, path: ObjectPath): void {
  rmSync(folderOf(paths, path), { recursive: true, force: true });
}

/**
 * The latest runs of an instance's tasks, with what they printed. A full or damaged disk loses history, and never
 * fails a run.
 */
export class RunHistory {
  readonly #folder: string;
  #loaded: RunRecord[] | undefined;
  #flushing: Promise<void> = Promise.resolve();

  constructor(
    private readonly host: Pick<Host, 'paths' | 'logs'>,
    private readonly path: ObjectPath,
  ) {
    this.#folder = folderOf(host.paths, path);
  }

  /** Oldest first. */
  get runs(): readonly Readonly<RunRecord>[] {
    this.#loaded ??= attempt(() => readState<{ runs: RunRecord[] }>(join(this.#folder, INDEX))?.runs) ?? [];
    return this.#loaded;
  }

  get underWay(): Readonly<RunRecord>[] {
    return this.runs.filter(({ result }) => result === 'running');
  }

  find(id: string): Readonly<RunRecord> | undefined {
    return this.runs.find((run) => run.id === id);
  }

  exitFileOf(id: string): string {
    return join(this.#folder, `${id}.exit`);
  }

  /** The resource's log, of which this run's part is copied until it ends. */
  logOf({ id, rid }: Pick<RunRecord, 'id' | 'rid'>): OutputLog {
    return this.host.logs.of(this.path, rid).copiedTo(join(this.#folder, `${id}.copy`));
  }

  /** Also forgets the runs of tasks that are no longer among `rids`. Resolves once it is on the disk. */
  begin(run: Pick<RunRecord, 'id' | 'rid' | 'isScheduled' | 'startedAt'>, rids: string[]): Promise<void> {
    const others = this.runs.filter(({ rid, result }) => rids.includes(rid) || result === 'running');
    attempt(() => [this.host.paths.taskRuns, this.#folder].map(makePrivateFolder));
    return this.#store([...others, { ...run, bootId: bootId(), result: 'running' }]);
  }

  async end(id: string, ending: Ending): Promise<void> {
    const run = this.find(id);
    if (run?.result !== 'running') return;
    const { text, isCut } = await this.#outputSoFar(run);
    if (text) attempt(() => replaceFile(this.#outputFileOf(id), text));
    const ended = { ...run, ...ending, isOutputCut: isCut || undefined };
    await this.#store(this.runs.map((other) => (other.id === id ? ended : other)));
    attempt(() => this.logOf(run).removeCopy());
    attempt(() => rmSync(this.exitFileOf(id), { force: true }));
  }

  /** Nothing if the run is not kept. */
  async outputOf(id: string): Promise<RunOutput | undefined> {
    const early = this.find(id);
    const soFar = early?.result === 'running' ? await this.#outputSoFar(early) : undefined;
    // It may have ended meanwhile.
    const run = this.find(id);
    if (!run || run.result === 'running') return soFar;
    const file = this.#outputFileOf(id);
    return { text: existsSync(file) ? readFileSync(file, 'utf8') : '', isCut: run.isOutputCut ?? false };
  }

  #outputFileOf(id: string): string {
    return join(this.#folder, `${id}.txt`);
  }

  async #outputSoFar(run: RunRecord): Promise<RunOutput> {
    const tail = await this.logOf(run)
      .tailSince(undefined, Number.POSITIVE_INFINITY, 2 * RUN_OUTPUT_BYTES)
      .catch(() => '');
    const bytes = Buffer.from(tail && `${tail}\n`);
    const isCut = bytes.length > RUN_OUTPUT_BYTES;
    const text = bytes.subarray(-RUN_OUTPUT_BYTES).toString();
    // The cut may fall inside a character.
    return { text: isCut ? text.replace(/^\uFFFD{1,3}/, '') : text, isCut };
  }

  #store(all: readonly RunRecord[]): Promise<void> {
    const kept = new Set([...groupBy(all, ({ rid }) => rid).values()].flatMap(runsToKeep));
    this.#loaded = all.filter((run) => kept.has(run));
    const write = async (): Promise<void> => {
      const ids = new Set(this.runs.map(({ id }) => id));
      for (const file of readdirSync(this.#folder))
        if (file !== INDEX && !ids.has(file.split('.')[0] ?? '')) rmSync(join(this.#folder, file));
      await replaceFileDurably(join(this.#folder, INDEX), serializeState({ runs: this.runs }));
    };
    this.#flushing = this.#flushing.then(write).catch(() => {});
    return this.#flushing;
  }
}

function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
