import type { KedgeObject } from '../../crds/meta.js';
import { invalid, KedgeError } from '../errors.js';
import { ChangeType, type WatchResponse, type Change as WireChange } from '../gen/kedge/v1/object_service.js';
import { LIMITS } from '../limits.js';
import type { Selection } from '../operations/addressing.js';
import { decodeObject, objectAfter, objectKey, storeKey } from '../store/objects.js';
import type { Change, ChangeBatch, Store } from '../store/store.js';
import { monotonicNow, settlesWithin } from '../util/time.js';
import { type Presentation, present } from './present.js';
import type { Call } from './server.js';

type Turns = Pick<Call, 'takeTurn' | 'endTurn'>;

const UNMETERED: Turns = { takeTurn: async () => {}, endTurn: () => {} };
const LARGEST_PAGE = 1000;
/** Objects may be large, so a first read takes few, and tells how many fit the next. */
const FIRST_READ = 8;
/** Changes of more than this are decoded only in a turn. */
const LARGE_BYTES = 16 * 1024;
const HEARTBEAT_MS = 5000;
/** In a cluster each check is a round of etcd's members, which must not set the pace of catching up. */
const LAG_CHECK_MS = 100;

/** What a watcher is to see, and in which form. */
type View = Selection & Presentation;

/** Where a list goes on: at its first page's revision, after a key. */
export interface Cursor {
  revision?: number;
  after?: string;
}

export function encodeCursor(cursor: Cursor | undefined): string {
  return cursor ? Buffer.from(`${cursor.revision} ${cursor.after}`).toString('base64url') : '';
}

export function decodeCursor(token: string): Cursor {
  if (token === '') return {};
  const [, revision, after] = /^(\d{1,15}) (.+)$/.exec(Buffer.from(token, 'base64url').toString()) ?? [];
  if (!after) throw invalid('the page token is not one that List gave');
  return { revision: Number(revision), after };
}

export async function readPage(
  store: Store,
  selection: Selection,
  cursor: Cursor,
  pageSize = 0,
): Promise<{ objects: KedgeObject[]; revision: number; next: Cursor | undefined }> {
  const limit = pageSize > 0 ? Math.min(pageSize, LARGEST_PAGE) : LARGEST_PAGE;
  const objects: KedgeObject[] = [];
  let bytes = 0;
  for (let from = cursor, count = FIRST_READ; ; ) {
    const { entries, revision, more } = await store.list(selection.prefix, { ...from, limit: count });
    for (const entry of entries) {
      const object = decodeObject(entry);
      if (!selection.matches(object)) continue;
      // A page ends only on an object that it holds, as its token would otherwise give away a hidden name.
      const last = objects.at(-1);
      if (last && (objects.length === limit || bytes > LIMITS.messageBytes)) {
        return {
          objects,
          revision,
          next: { revision, after: storeKey(last.kind, objectKey(last.metadata)) },
        };
      }
      objects.push(object);
      bytes += entry.value.length;
    }
    if (!more) return { objects, revision, next: undefined };
    from = { revision, after: entries.at(-1)?.key };
    const meanBytes = entries.reduce((sum, { value }) => sum + value.length, 0) / entries.length;
    count = Math.min(Math.ceil(LIMITS.messageBytes / meanBytes) + 1, LARGEST_PAGE);
  }
}

/** An object that starts or stops matching is added or deleted, as far as this watcher can tell. */
function seenThrough(view: View, change: Change): WireChange | undefined {
  const after = objectAfter(change);
  const before = change.previous && decodeObject({ ...change.previous, revision: change.revision });
  const matched = before !== undefined && view.matches(before);
  if (after && view.matches(after))
    return { type: matched ? ChangeType.MODIFIED : ChangeType.ADDED, object: present(after, view) };
  return matched ? { type: ChangeType.DELETED, object: present(after ?? before, view) } : undefined;
}

const sizeOf = ({ value, previous }: Change): number => (value ?? previous?.value ?? '').length;

/** The changes in runs that each make one message. */
function runsOf(changes: readonly Change[]): { changes: Change[]; bytes: number }[] {
  const runs: { changes: Change[]; bytes: number }[] = [];
  for (const change of changes) {
    if ((runs.at(-1)?.bytes ?? Number.POSITIVE_INFINITY) >= LIMITS.messageBytes / 4)
      runs.push({ changes: [], bytes: 0 });
    const run = runs.at(-1) as (typeof runs)[number];
    run.changes.push(change);
    run.bytes += sizeOf(change);
  }
  return runs;
}

async function* inMessages(
  view: View,
  batch: ChangeBatch,
  turns: Turns,
): AsyncGenerator<Partial<WatchResponse>> {
  const runs = runsOf(batch.changes);
  let hasSent = false;
  for (const run of runs) {
    if (run.bytes > LARGE_BYTES) await turns.takeTurn();
    const changes = run.changes.flatMap((change) => seenThrough(view, change) ?? []);
    const isLast = run === runs.at(-1);
    hasSent ||= changes.length > 0;
    if (changes.length > 0 || (isLast && hasSent))
      yield isLast ? { changes, revision: String(batch.revision) } : { changes };
    // What has been sent must not stay in memory for as long as the caller takes to read the next.
    changes.length = 0;
    turns.endTurn();
  }
}

async function* listAsChanges(
  store: Store,
  view: View,
  turns: Turns,
): AsyncGenerator<Partial<WatchResponse>, number> {
  for (let cursor: Cursor = {}; ; ) {
    await turns.takeTurn();
    const { objects, revision, next } = await readPage(store, view, cursor);
    const changes = objects
      .splice(0)
      .map((object): WireChange => ({ type: ChangeType.ADDED, object: present(object, view) }));
    yield next ? { changes } : { changes, revision: String(revision), endOfList: true };
    changes.length = 0;
    if (!next) return revision;
    cursor = next;
  }
}

async function refuseLaggard(store: Store, newestAllowed: number): Promise<void> {
  if ((await store.revision()) <= newestAllowed) return;
  throw new KedgeError(
    'exhausted',
    `the watcher fell more than the limit of ${LIMITS.watchBacklog} changes behind; watch again`,
  );
}

export async function* watchSelection(
  store: Store,
  view: View,
  resumeAfter: number | undefined,
  signal: AbortSignal,
  turns: Turns = UNMETERED,
): AsyncGenerator<Partial<WatchResponse>> {
  // Fails now if the revision cannot be resumed from.
  if (resumeAfter !== undefined) await store.list(view.prefix, { revision: resumeAfter, limit: 1 });
  let reached = resumeAfter ?? (yield* listAsChanges(store, view, turns));
  const batches = store.watch(view.prefix, reached, signal)[Symbol.asyncIterator]();
  // What a resumed watch has to catch up on is not held against it.
  const allowedLag = LIMITS.watchBacklog + (await store.revision()) - reached;
  // A caller that resumes hears at once that it is connected.
  let heartbeatAt = monotonicNow() + (resumeAfter === undefined ? HEARTBEAT_MS : 0);
  let lagCheckAt = 0;
  for (let next = batches.next(); ; ) {
    // A rejection is met below, but may come while this generator is paused.
    next.catch(() => {});
    if (monotonicNow() >= heartbeatAt || !(await settlesWithin(next, heartbeatAt - monotonicNow(), signal))) {
      yield { revision: String(reached) };
      heartbeatAt = monotonicNow() + HEARTBEAT_MS;
      continue;
    }
    const { done, value: batch } = await next;
    if (done) return;
    yield* inMessages(view, batch, turns);
    reached = batch.revision;
    if (monotonicNow() >= lagCheckAt) {
      await refuseLaggard(store, reached + allowedLag);
      lagCheckAt = monotonicNow() + LAG_CHECK_MS;
    }
    next = batches.next();
  }
}
