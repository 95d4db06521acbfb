import { type Event, eventKind } from '../../crds/event.js';
import type { KedgeObject } from '../../crds/meta.js';
import { type Node, nodeKind } from '../../crds/node.js';
import { type Revision, revisionKind } from '../../crds/revision.js';
import type { Service } from '../../crds/service.js';
import { SOURCE_KINDS, type Source } from '../../crds/source.js';
import { RUNNABLE_KINDS } from '../../crds/volume.js';
import type { WatchEvent } from '../client/watch.js';
import { formatPath, pathOf } from '../config/language/object-path.js';
import { hasCode, messageOf } from '../errors.js';
import type { DescribeResponse } from '../gen/kedge/v1/cluster_service.js';
import { sleep } from '../util/time.js';
import type { Board } from './board.js';
import type { Overview } from './protocol.js';
import type { Reader } from './reader.js';
import { eventView } from './views/event.js';
import { clusterWarnings, nodeViews } from './views/node.js';
import { objectView } from './views/object.js';
import { revisionView } from './views/rollout.js';
import { sourceView } from './views/source.js';

/** For links and the store's health, which no watch tells of. */
const POLL_MS = 1000;
const ANSWER_MS = 5000;
/** The daemon logs each call that it refuses. */
const REFUSED_MS = 10_000;
const MOST_DELETIONS = 1000;

export async function identify(
  reader: Reader,
  signal?: AbortSignal,
): Promise<Pick<Overview, 'viewer' | 'node'>> {
  const options = { signal, timeoutMs: ANSWER_MS };
  const { name, grants } = await reader.access.whoAmI({}, options);
  const { node } = await reader.daemon.status({}, options);
  return { viewer: { name, grants, isRoot: grants.includes('root') }, node };
}

/** Keeps the board current until the signal, and says on it when it cannot. It asks for no Secret. */
export class Feed {
  readonly #nodes = new Map<string, Node>();
  readonly #deleted = new Set<string>();
  #cluster: DescribeResponse | undefined;
  /** The kinds whose first list has yet to arrive. */
  readonly #awaited = new Set<string>();
  /** By what has failed: `daemon`, `store` or the watch of a kind. */
  readonly #faults = new Map<string, string>();

  constructor(
    private readonly reader: Reader,
    private readonly board: Board,
    private readonly signal: AbortSignal,
  ) {}

  async run(): Promise<void> {
    const { board } = this;
    await Promise.all([
      this.#repeat('daemon', () => this.#askDaemon()),
      this.#repeat('store', () => this.#askStore()),
      this.#follow<Node>(
        nodeKind.name,
        ({ metadata }) => metadata.name,
        (name, node) => {
          if (node) this.#nodes.set(name, node);
          else this.#nodes.delete(name);
          this.#showNodes();
        },
      ),
      ...RUNNABLE_KINDS.map(({ name }) =>
        this.#follow<Service>(
          name,
          (service) => formatPath(pathOf(service)),
          (key, service, isDeleted) => {
            board.set('objects', key, service && objectView(service));
            this.#noteDeletion(key, isDeleted);
          },
        ),
      ),
      ...SOURCE_KINDS.map(({ name }) =>
        this.#follow<Source>(
          name,
          ({ kind, metadata }) => `${metadata.name} ${kind}`,
          (key, source) => board.set('sources', key, source && sourceView(source)),
        ),
      ),
      this.#follow<Revision>(
        revisionKind.name,
        ({ metadata }) => `${metadata.name} ${metadata.namespace}`,
        (key, revision) => board.set('revisions', key, revision && revisionView(revision)),
      ),
      this.#follow<Event>(
        eventKind.name,
        ({ metadata }) => `${metadata.name} ${metadata.namespace}`,
        (key, event) => board.set('events', key, event && eventView(event)),
      ),
    ]);
  }

  async #askDaemon(): Promise<void> {
    const { reader, signal } = this;
    const identity = await identify(reader, signal);
    this.#cluster = identity.viewer.isRoot
      ? await reader.cluster.describe({ isBrief: true }, { signal, timeoutMs: ANSWER_MS })
      : undefined;
    this.board.amend({ ...identity, warnings: clusterWarnings(this.#cluster) });
    this.#showNodes();
  }

  /** A watch on a member that has lost its quorum stays open, and merely has no news. */
  async #askStore(): Promise<void> {
    const request = { filter: { kind: nodeKind.name }, pageSize: 1 };
    await this.reader.objects.list(request, { signal: this.signal, timeoutMs: ANSWER_MS }).catch((error) => {
      throw hasCode(error, 'timeout') ? new Error('the daemon or its store does not answer') : error;
    });
  }

  /** An object also leaves the board when the viewer may no longer see it, which is no deletion. */
  #noteDeletion(path: string, isDeleted = false): void {
    if (isDeleted) this.#deleted.add(path);
    else this.#deleted.delete(path);
    this.board.set('deletions', path, isDeleted ? { time: new Date().toISOString() } : undefined);
    const [oldest] = this.#deleted;
    if (oldest && this.#deleted.size > MOST_DELETIONS) this.#noteDeletion(oldest, false);
  }

  #showNodes(): void {
    const views = nodeViews(this.#nodes, this.#cluster);
    this.board.replace('nodes', new Map(views.map((view) => [view.name, view])));
  }

  /** A watch resumes by itself. One that fails for good, as when grants change, gives way to a new list. */
  #follow<T extends KedgeObject>(
    kind: string,
    keyOf: (object: T) => string,
    show: (key: string, object: T | undefined, isDeleted?: boolean) => void,
  ): Promise<void> {
    const shown = new Set<string>();
    const hide = (key: string, isDeleted = false): void => {
      shown.delete(key);
      show(key, undefined, isDeleted);
    };
    this.#awaited.add(kind);
    return this.#repeat(kind, async () => {
      const unconfirmed = new Set(shown);
      for await (const event of this.#watch<T>(kind)) {
        if (event.type === 'disconnected') this.#note(kind, event.reason);
        else if (event.type === 'deleted') hide(keyOf(event.object), true);
        else if (event.type === 'synced') {
          for (const key of unconfirmed) hide(key);
          unconfirmed.clear();
          this.#awaited.delete(kind);
          this.#note(kind, undefined);
        } else {
          const key = keyOf(event.object);
          unconfirmed.delete(key);
          shown.add(key);
          show(key, event.object);
        }
      }
    });
  }

  /** The daemon of an earlier release may not know the kind, and so has none of it. */
  async *#watch<T extends KedgeObject>(kind: string): AsyncGenerator<WatchEvent<T>> {
    try {
      yield* this.reader.watch<T>({ kind }, { signal: this.signal });
    } catch (error) {
      if (!hasCode(error, 'invalid')) throw error;
      yield { type: 'synced' };
      await sleep(REFUSED_MS, this.signal);
    }
  }

  async #repeat(part: string, work: () => Promise<void>): Promise<void> {
    for (let refusals = 0; !this.signal.aborted; ) {
      try {
        await work();
        refusals = 0;
        this.#note(part, undefined);
      } catch (error) {
        refusals = hasCode(error, 'denied', 'unauthenticated') && this.#faults.has(part) ? refusals + 1 : 0;
        this.#note(part, messageOf(error));
      }
      await sleep(refusals > 0 ? REFUSED_MS : POLL_MS, this.signal).catch(() => {});
    }
  }

  #note(part: string, fault: string | undefined): void {
    if (this.signal.aborted) return;
    if (fault === undefined) this.#faults.delete(part);
    else this.#faults.set(part, fault);
    const reason = this.#faults.get('daemon') ?? this.#faults.get('store') ?? [...this.#faults.values()][0];
    const since = this.board.overview.loss?.since ?? new Date().toISOString();
    this.board.amend({
      isLoading: this.#awaited.size > 0,
      loss: reason === undefined ? undefined : { reason, since },
    });
  }
}
