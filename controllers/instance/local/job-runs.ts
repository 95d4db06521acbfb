import { Interrupted } from '../../../src/errors.js';

/** The runs of an instance's tasks and syncs. They go on beside its passes, so a long one holds up no repair. */
export class JobRuns {
  readonly #runs = new Map<string, { rid: string; aborter: AbortController; ended: Promise<unknown> }>();
  #lastInLine: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly shutdown: AbortSignal,
    /** Called when a run begins and when it ends. */
    private readonly onChange: (rid: string) => void,
  ) {}

  get isIdle(): boolean {
    return this.#runs.size === 0;
  }

  has(id: string): boolean {
    return this.#runs.has(id);
  }

  countOf(rid: string): number {
    return [...this.#runs.values()].filter((run) => run.rid === rid).length;
  }

  /** The work's signal is aborted by `stop`, by `signal` and by the daemon's end. Serial runs take turns. */
  run(
    { id, rid, signal, isSerial }: { id: string; rid: string; signal?: AbortSignal; isSerial?: boolean },
    work: (signal: AbortSignal) => Promise<void>,
  ): Promise<void> {
    const aborter = new AbortController();
    const parents = signal ? [this.shutdown, signal] : [this.shutdown];
    const follow = (): void => aborter.abort(parents.find(({ aborted }) => aborted)?.reason);
    for (const parent of parents) parent.addEventListener('abort', follow);
    if (parents.some(({ aborted }) => aborted)) follow();
    const result = (isSerial ? this.#lastInLine : Promise.resolve())
      .then(() => work(aborter.signal))
      .finally(() => {
        for (const parent of parents) parent.removeEventListener('abort', follow);
        this.#runs.delete(id);
        if (!this.shutdown.aborted) this.onChange(rid);
      });
    const ended = result.catch(() => {});
    if (isSerial) this.#lastInLine = ended;
    this.#runs.set(id, { rid, aborter, ended });
    this.onChange(rid);
    return result;
  }

  /** Resolves once the runs of these resources have ended. */
  async stop(...rids: string[]): Promise<void> {
    const runs = [...this.#runs.values()].filter(({ rid }) => rids.includes(rid));
    for (const { rid, aborter } of runs) aborter.abort(new Interrupted(`${rid} was stopped`));
    await Promise.all(runs.map(({ ended }) => ended));
  }
}
