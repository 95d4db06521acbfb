import type { Event } from '../../crds/event.js';
import type { KedgeObject } from '../../crds/meta.js';
import type { Notifier, NotifierStatus } from '../../crds/notifier.js';
import { compareText } from '../../src/util/text.js';

// A place among the events. They go by the store's revisions, as their names go by the clocks of several nodes.

export type Cursor = NotifierStatus['cursor'];

export const cursorAt = ({ metadata }: KedgeObject): Cursor => ({
  revision: Number(metadata.resourceVersion),
  name: metadata.name,
});

const compare = (a: Cursor, b: Cursor): number => a.revision - b.revision || compareText(a.name, b.name);

/** The events that a Notifier has yet to look at, in order, and the place before them. */
export function unseenBy(notifier: Notifier, events: readonly Event[]): { unseen: Event[]; start: Cursor } {
  const start = startOf(notifier, events);
  const unseen = events.filter((event) => compare(cursorAt(event), start) > 0);
  return { start, unseen: unseen.sort((a, b) => compare(cursorAt(a), cursorAt(b))) };
}

function startOf({ status, metadata }: Notifier, events: readonly Event[]): Cursor {
  const written = { revision: Number(metadata.resourceVersion), name: '' };
  // A changed filter does not reach into the past. But an outbox may have been too full for events that are owed.
  if (!status || (status.observedGeneration !== metadata.generation && status.outbox.length === 0))
    return written;
  const { cursor } = status;
  const last = events.find((event) => event.metadata.name === cursor.name);
  // A new store, as when a lone node founds a cluster, has given everything other revisions.
  const isRenumbered = last
    ? cursorAt(last).revision !== cursor.revision
    : cursor.revision > written.revision;
  if (!isRenumbered) return cursor;
  const copied = events.filter((event) => event.metadata.name <= cursor.name).map(cursorAt);
  return copied.reduce((latest, one) => (compare(one, latest) > 0 ? one : latest), written);
}
