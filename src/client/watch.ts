import type { KedgeObject } from '../../crds/meta.js';
import { hasCode, KedgeError, messageOf } from '../errors.js';
import type { Filter } from '../gen/kedge/v1/object.js';
import {
  type Change,
  ChangeType,
  type ObjectServiceDefinition,
  type WatchResponse,
} from '../gen/kedge/v1/object_service.js';
import { settlesWithin, sleep } from '../util/time.js';
import { fromWire } from '../wire/objects.js';
import type { Stubs } from '../wire/stubs.js';

/** The daemon speaks every five seconds, so this much silence means that the connection is dead. */
const SILENCE_MS = 12_000;
export const RECONNECT_MS = 200;

export type WatchEvent<T> =
  | { type: 'added' | 'modified' | 'deleted'; object: T }
  /** Everything that exists has been sent. It comes again after each reconnection. */
  | { type: 'synced' }
  | { type: 'disconnected'; reason: string };

export interface WatchOptions {
  signal: AbortSignal | undefined;
  /** The connection has died without closing, so the next stream needs a new one. */
  onSilence(): void;
}

/** What has been handed out, so that a fresh list can be turned into the changes that were missed. */
class Delivered<T extends KedgeObject> {
  readonly #objects = new Map<string, T>();

  *take(changes: readonly Change[], isWholeList: boolean): Generator<WatchEvent<T>> {
    const missing = new Map(isWholeList ? this.#objects : []);
    for (const change of changes) {
      const object = fromWire<T>(change.object);
      const key = `${object.metadata.namespace}/${object.metadata.name}`;
      const known = this.#objects.get(key);
      missing.delete(key);
      if (change.type === ChangeType.DELETED) {
        this.#objects.delete(key);
        yield { type: 'deleted', object };
      } else if (known?.metadata.resourceVersion !== object.metadata.resourceVersion) {
        const isReplaced = known !== undefined && known.metadata.uid !== object.metadata.uid;
        this.#objects.set(key, object);
        if (isReplaced) yield { type: 'deleted', object: known };
        yield { type: known && !isReplaced ? 'modified' : 'added', object };
      }
    }
    for (const [key, object] of missing) {
      this.#objects.delete(key);
      yield { type: 'deleted', object };
    }
  }
}

/** One stream's messages. It fails if the stream ends or goes silent. */
export async function* untilSilent<T>(
  open: (signal: AbortSignal) => AsyncGenerator<T>,
  { signal, onSilence }: WatchOptions,
): AsyncGenerator<T> {
  const connection = new AbortController();
  const stream = open(connection.signal);
  try {
    for (;;) {
      const next = stream.next();
      next.catch(() => {});
      if (!(await settlesWithin(next, SILENCE_MS, signal))) {
        onSilence();
        throw new KedgeError('unavailable', 'the daemon has gone silent');
      }
      const { done, value } = await next;
      if (done) throw new KedgeError('unavailable', 'the daemon ended the watch');
      yield value;
    }
  } finally {
    connection.abort();
  }
}

/** Joins messages up so that each ends at a revision from which a watch can resume. */
async function* wholeRevisions(messages: AsyncIterable<WatchResponse>): AsyncGenerator<WatchResponse> {
  let changes: Change[] = [];
  for await (const message of messages) {
    changes = changes.concat(message.changes);
    if (message.revision !== '') yield { ...message, changes: changes.splice(0) };
  }
}

export async function* resumingWatch<T extends KedgeObject>(
  objects: Stubs<ObjectServiceDefinition>,
  filter: Partial<Filter>,
  options: WatchOptions,
): AsyncGenerator<WatchEvent<T>> {
  const { signal } = options;
  const delivered = new Delivered<T>();
  let resumeRevision = '';
  let state: 'new' | 'connected' | 'disconnected' = 'new';
  for (;;) {
    try {
      const open = (connection: AbortSignal) =>
        objects.watch({ filter, resumeRevision, bodyAsJson: true }, { signal: connection });
      for await (const { changes, revision, endOfList } of wholeRevisions(untilSilent(open, options))) {
        yield* delivered.take(changes, endOfList);
        if (state !== 'connected') yield { type: 'synced' };
        [state, resumeRevision] = ['connected', revision];
      }
    } catch (error) {
      if (state === 'new' || signal?.aborted || !hasCode(error, 'unavailable', 'exhausted', 'too-old'))
        throw error;
      if (hasCode(error, 'too-old')) resumeRevision = '';
      if (state === 'connected') yield { type: 'disconnected', reason: messageOf(error) };
      state = 'disconnected';
      await sleep(RECONNECT_MS, signal);
    }
  }
}
