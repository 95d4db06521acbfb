import { type LogUpdate, type ObjectView, type State, TAIL_LINES } from '../protocol.js';
import { commandLine, selectorOf } from './command-line.js';
import { follow } from './connection.js';
import { byId, fill, h, setShown } from './dom.js';
import { LogBox } from './log-box.js';
import { LogBuffer, type LogExcerpt } from './log-buffer.js';
import type { Model } from './model.js';
import { counted, mark, sentence } from './parts.js';

const CONNECTING: State = { word: 'connecting', tone: 'busy' };
const FOLLOWING: State = { word: 'following', tone: 'good' };
const PAUSED: State = { word: 'paused', tone: 'idle' };
const INTERRUPTED: State = { word: 'interrupted', tone: 'bad' };
/** However fast a service prints, the page draws no more often than this. */
const DRAW_MS = 100;

function urlOf({ kind, namespace, name }: ObjectView, node: string): string {
  return `/api/logs?${new URLSearchParams({ kind, namespace, name, node })}`;
}

function offer(chooser: HTMLSelectElement, values: string[], chosen: string): void {
  fill(chooser, ...values.map((value) => h('option', { value }, value || 'all')));
  if (chooser.value !== chosen) chooser.value = chosen;
}

/** Follows the logs of the open object, on the node that is chosen. */
export class Logs {
  readonly #nodeChooser = byId('log-node', HTMLSelectElement);
  readonly #sourceChooser = byId('log-source', HTMLSelectElement);
  readonly #buffer = new LogBuffer();
  readonly #box = new LogBox(byId('log'), () => this.#drawSoon());
  #object: ObjectView | undefined;
  #node = '';
  /** Empty for all. */
  #source = '';
  #url: string | undefined;
  #state = CONNECTING;
  #stop: (() => void) | undefined;
  #timer: number | undefined;

  constructor(
    private readonly model: Model,
    private readonly session: string,
  ) {
    this.#nodeChooser.addEventListener('change', () => {
      this.#node = this.#nodeChooser.value;
      this.show(this.#object);
    });
    this.#sourceChooser.addEventListener('change', () => {
      this.#source = this.#sourceChooser.value;
      this.#resume();
    });
    byId('log-resume').addEventListener('click', () => {
      byId('log').focus();
      this.#resume();
    });
  }

  /** The node stays when the service moves, as its last lines there tell why it did. */
  show(object: ObjectView | undefined): void {
    const instances = object?.instances ?? [];
    const isSame = object?.path === this.#object?.path;
    const kept = isSame && instances.find(({ node }) => node === this.#node);
    const best =
      instances.find(({ state }) => state.tone === 'good') ??
      instances.find(({ isActive }) => isActive) ??
      instances[0];
    const node = (kept || best)?.node ?? '';
    [this.#object, this.#node] = [object, node];
    if (!isSame) this.#source = '';
    setShown(byId('detail-logs'), node !== '');
    offer(
      this.#nodeChooser,
      instances.map((instance) => instance.node),
      node,
    );
    this.#follow(object && node ? urlOf(object, node) : undefined);
  }

  #follow(url: string | undefined): void {
    if (url === this.#url) return;
    this.#url = url;
    this.#stop?.();
    this.#buffer.clear();
    this.#tell(CONNECTING);
    this.#resume();
    if (url === undefined) return;
    let cause: string | undefined;
    const onLoss = (): void => this.#tell(INTERRUPTED, cause);
    this.#stop = follow<LogUpdate>(url, this.session, {
      onMessage: ({ piece, error }, isFirst) => {
        cause = error;
        if (error !== undefined) return;
        // Each connection sends the last lines again.
        if (isFirst) this.#buffer.clear();
        if (isFirst) this.#tell(FOLLOWING);
        if (!piece) return;
        this.#buffer.add(piece.source, piece.text);
        this.#drawSoon();
      },
      onLoss,
      onRefusal: onLoss,
    });
  }

  #tell(state: State, cause = ''): void {
    this.#state = state;
    fill(byId('log-error'), ...sentence(cause));
    this.#drawSoon();
  }

  #resume(): void {
    this.#box.resume();
    this.#draw();
  }

  #drawSoon(): void {
    this.#timer ??= setTimeout(() => this.#draw(), DRAW_MS);
  }

  #draw(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    const { lines, omitted } = this.#buffer.excerpt(this.#source);
    if (this.#box.show(lines)) this.#drawNote(omitted);
    const { isPaused } = this.#box;
    fill(byId('log-state'), mark(isPaused && this.#state === FOLLOWING ? PAUSED : this.#state));
    setShown(byId('log-resume'), isPaused);
    offer(this.#sourceChooser, [...new Set(['', ...this.#buffer.sources, this.#source])], this.#source);
  }

  #drawNote(omitted: LogExcerpt['omitted']): void {
    if (!this.#object) return;
    const counts = omitted.map(([source, count]) => `${counted(count, 'line')} of ${source}`);
    const choice = ['--node', this.#node, ...(this.#source ? ['--rid', this.#source] : [])];
    fill(
      byId('log-note'),
      `Each log starts with its last ${TAIL_LINES} lines. `,
      counts.length > 0 ? `Left out since then: ${counts.join(', ')}. For more, run ` : 'For more, run ',
      h('code', {}, commandLine(this.model.overview, [selectorOf(this.#object), 'logs', ...choice])),
    );
  }
}
