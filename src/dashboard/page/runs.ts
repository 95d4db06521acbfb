import {
  type ObjectView,
  type RunList,
  type RunOutputView,
  type RunView,
  SESSION_HEADER,
} from '../protocol.js';
import { byId, type Child, fill, h, setShown } from './dom.js';
import { KeyedList } from './keyed-list.js';
import { mark, sentence, time } from './parts.js';
import { plainText } from './terminal-text.js';

/** How often it asks again while a run is under way, or an answer is missing. */
const POLL_MS = 2000;
const PATIENCE_MS = 15_000;

function runRow(run: RunView, isOpen: boolean): HTMLElement {
  const facts = [run.duration, run.exit, run.isScheduled ? 'scheduled' : 'by hand'];
  return h(
    'li',
    {},
    h('button', { type: 'button', 'data-run': run.id, 'aria-pressed': String(isOpen) }, run.shortId),
    h('code', {}, run.rid),
    mark(run.state),
    h('span', {}, run.node),
    time(run.startedAt),
    h('span', { class: 'muted' }, facts.filter(Boolean).join(', ')),
  );
}

/** The runs of the open object's tasks on all nodes, and the output of the one that is chosen. */
export class Runs {
  readonly #rows = new KeyedList<RunView>(byId('runs'));
  #object: ObjectView | undefined;
  #runs: RunView[] = [];
  #chosen: string | undefined;
  /** The run whose whole output is shown, which need not be asked for again. */
  #complete: string | undefined;
  #isLoading = false;
  #isOutdated = false;
  #timer: number | undefined;

  constructor(private readonly session: string) {
    byId('runs').addEventListener('click', ({ target }) => {
      const id = target instanceof HTMLElement ? target.dataset.run : undefined;
      if (id) this.#choose(id === this.#chosen ? undefined : id);
    });
  }

  show(object: ObjectView | undefined): void {
    const before = this.#object;
    this.#object = object?.runsVersion === undefined ? undefined : object;
    setShown(byId('detail-runs'), this.#object !== undefined);
    if (this.#object?.uid !== before?.uid) {
      this.#runs = [];
      fill(byId('runs-note'));
      this.#choose(undefined);
    } else if (this.#object?.runsVersion !== before?.runsVersion) void this.#refresh();
  }

  #choose(id: string | undefined): void {
    [this.#chosen, this.#complete] = [id, undefined];
    this.#drawOutput([], undefined);
    this.#drawRows();
    void this.#refresh();
  }

  /** One question at a time, however often a task runs. */
  async #refresh(): Promise<void> {
    this.#isOutdated = true;
    if (this.#isLoading) return;
    clearTimeout(this.#timer);
    this.#isLoading = true;
    let isSettled = true;
    while (this.#isOutdated) {
      this.#isOutdated = false;
      isSettled = this.#object ? await this.#load(this.#object) : true;
    }
    this.#isLoading = false;
    if (!isSettled) this.#timer = setTimeout(() => void this.#refresh(), POLL_MS);
  }

  /** Gives whether what is shown will stay true until the object changes. */
  async #load(object: ObjectView): Promise<boolean> {
    const list = await this.#ask<RunList>('runs', object);
    if (object.uid !== this.#object?.uid) return true;
    if (typeof list === 'string') {
      fill(byId('runs-note'), ...sentence(`The runs cannot be read: ${list}`));
      return false;
    }
    this.#runs = list.runs;
    this.#drawRows();
    const notes = list.unheard.map(([node, why]) => `The runs on ${node} are missing: ${why}. `);
    fill(byId('runs-note'), ...notes, list.runs.length + notes.length === 0 && 'No task has run yet.');
    const run = list.runs.find(({ id }) => id === this.#chosen);
    if (run && run.id !== this.#complete) await this.#loadOutput(object, run);
    return notes.length === 0 && (!run || run.id === this.#complete);
  }

  async #loadOutput(object: ObjectView, run: RunView): Promise<void> {
    const output = await this.#ask<RunOutputView>('run-output', object, { node: run.node, id: run.id });
    if (run.id !== this.#chosen) return;
    const title = [
      `Run ${run.shortId} of ${run.rid} on ${run.node}`,
      run.cause && ': ',
      ...sentence(run.cause),
      '. ',
    ];
    if (typeof output === 'string')
      return this.#drawOutput([...title, `Its output cannot be read: ${output}`], '');
    const remark = output.text
      ? output.isCut && 'Only the end of its output is kept.'
      : 'There is no output.';
    this.#drawOutput([...title, remark], output.text);
    if (!run.isRunning) this.#complete = run.id;
  }

  /** A text is why there is no answer. */
  async #ask<T>(what: string, { kind, namespace, name }: ObjectView, more = {}): Promise<T | string> {
    try {
      const response = await fetch(
        `/api/${what}?${new URLSearchParams({ kind, namespace, name, ...more })}`,
        {
          headers: { [SESSION_HEADER]: this.session },
          signal: AbortSignal.timeout(PATIENCE_MS),
        },
      );
      return await (response.ok ? response.json() : response.text());
    } catch {
      return 'the dashboard does not answer';
    }
  }

  #drawRows(): void {
    this.#rows.show(
      this.#runs.map((run) => [run.id, run]),
      (run) => runRow(run, run.id === this.#chosen),
      ({ id }) => String(id === this.#chosen),
    );
  }

  #drawOutput(note: Child[], text: string | undefined): void {
    fill(byId('run-note'), ...note);
    fill(byId('run-output'), text && plainText(text.trimEnd()));
    setShown(byId('run-output'), Boolean(text));
  }
}
