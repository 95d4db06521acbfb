import type { LogUpdate, ObjectView, State } from '../protocol.js';
import { follow } from './connection.js';
import { byId, fill, h, setShown } from './dom.js';
import { LogLines } from './log-lines.js';
import { mark, sentence } from './parts.js';

const CONNECTING: State = { word: 'connecting', tone: 'busy' };
const FOLLOWING: State = { word: 'following', tone: 'good' };
const INTERRUPTED: State = { word: 'interrupted', tone: 'bad' };

function urlOf({ kind, namespace, name }: ObjectView, node: string): string {
  return `/api/logs?${new URLSearchParams({ kind, namespace, name, node })}`;
}

/** Follows the logs of the open object, on the node that is chosen. */
export class Logs {
  readonly #chooser = byId('log-node', HTMLSelectElement);
  readonly #lines = new LogLines(byId('log'));
  #object: ObjectView | undefined;
  #node: string | undefined;
  #url: string | undefined;
  #stop: (() => void) | undefined;

  constructor(private readonly session: string) {
    this.#chooser.addEventListener('change', () => {
      this.#node = this.#chooser.value;
      this.show(this.#object);
    });
  }

  /** The node stays when the service moves, as its last lines there tell why it did. */
  show(object: ObjectView | undefined): void {
    const instances = object?.instances ?? [];
    const kept = object?.path === this.#object?.path && instances.find(({ node }) => node === this.#node);
    const best =
      instances.find(({ state }) => state.tone === 'good') ??
      instances.find(({ isActive }) => isActive) ??
      instances[0];
    const node = (kept || best)?.node;
    [this.#object, this.#node] = [object, node];
    setShown(byId('detail-logs'), node !== undefined);
    fill(this.#chooser, ...instances.map((instance) => h('option', {}, instance.node)));
    if (node && this.#chooser.value !== node) this.#chooser.value = node;
    this.#follow(object && node && urlOf(object, node));
  }

  #follow(url: string | undefined): void {
    if (url === this.#url) return;
    this.#url = url;
    this.#stop?.();
    this.#lines.clear();
    if (url === undefined) return;
    this.#tell(CONNECTING);
    let cause: string | undefined;
    const onLoss = (): void => this.#tell(INTERRUPTED, cause);
    this.#stop = follow<LogUpdate>(url, this.session, {
      onMessage: ({ piece, error }, isFirst) => {
        cause = error;
        if (error !== undefined) return;
        // Each connection sends the last lines again.
        if (isFirst) this.#lines.clear();
        if (isFirst) this.#tell(FOLLOWING);
        if (piece) this.#lines.add(piece);
      },
      onLoss,
      onRefusal: onLoss,
    });
  }

  #tell(state: State, cause = ''): void {
    fill(byId('log-state'), mark(state));
    fill(byId('log-error'), ...sentence(cause));
  }
}
