import type { Event } from '../../crds/event.js';
import type { KedgeObject } from '../../crds/meta.js';
import {
  ALERT_REASONS,
  type Notice,
  type Notifier,
  type NotifierStatus,
  type Topic,
} from '../../crds/notifier.js';
import type { NotifierSettings } from '../../src/notices/settings.js';
import { plural } from '../../src/util/text.js';
import { type Alert, endOf, subjectOf } from './alerts.js';
import { type Cursor, cursorAt, unseenBy } from './cursor.js';
import { type Happening, keyOf, Outbox } from './outbox.js';

// What a Notifier owes its receiver, given the cluster as it is. Pure.

export interface Snapshot {
  alerts: readonly Alert[];
  events: readonly Event[];
  find(object: Notice['object']): KedgeObject | undefined;
  now: number;
}

export type Collected = Pick<NotifierStatus, 'cursor' | 'topics' | 'outbox' | 'serial'>;

const MOVING = 'Moving';
/** Of the Notifier itself, while it has more alerts than it can follow. */
const OVERFLOW = 'Overflow';

/** An event with an alert's reason would tell the same thing twice. */
export const wantsEvent = ({ reasons }: NotifierSettings, { spec: { reason } }: Event): boolean =>
  reasons.includes(reason) && !ALERT_REASONS.some((ofAlerts) => ofAlerts === reason);

function happeningOf(event: Event): Happening {
  const { reason, type, subject, message, time } = event.spec;
  const namespace = subject.isClusterScoped ? undefined : event.metadata.namespace;
  return {
    state: reason === MOVING ? 'firing' : 'event',
    severity: type === 'Warning' ? 'warning' : 'info',
    reason,
    object: { kind: subject.kind, namespace, name: subject.name },
    message,
    since: time,
    occurrence: event.metadata.name,
    revision: cursorAt(event).revision,
  };
}

/** A full outbox takes nothing more. The events then wait behind the cursor, and the alerts in their objects. */
class Collection {
  readonly #box: Outbox;
  /** The keys of the alerts that stand. */
  readonly #present = new Set<string>();

  constructor(
    private readonly notifier: Notifier,
    private readonly settings: NotifierSettings,
    private readonly snapshot: Snapshot,
  ) {
    const setting = { uid: notifier.metadata.uid, foldMs: settings.foldMs, now: snapshot.now };
    this.#box = new Outbox(notifier.status ?? { topics: [], outbox: [], serial: 0 }, setting);
  }

  run(): Collected & { dueAt: number } {
    const box = this.#box;
    box.flush();
    this.#takeAlerts();
    const cursor = this.#takeEvents();
    for (const topic of box.open) if (!box.isFull && !this.#present.has(keyOf(topic))) this.#close(topic);
    box.flush();
    return { ...box.memory, cursor, dueAt: box.isFull ? Number.POSITIVE_INFINITY : box.dueAt };
  }

  #takeAlerts(): void {
    const { notifier, settings, snapshot } = this;
    const firing = {
      state: 'firing',
      severity: 'warning',
      since: new Date(snapshot.now).toISOString(),
    } as const;
    const take = (happening: Happening): void => {
      this.#present.add(keyOf(happening));
      if (!this.#box.isFull) this.#box.note(happening);
    };
    let untold = 0;
    for (const { labels, ...alert } of snapshot.alerts) {
      const isOwn = alert.object.kind === notifier.kind && alert.object.name === notifier.metadata.name;
      if (isOwn || !settings.reasons.includes(alert.reason) || !settings.covers(alert.object, labels))
        continue;
      if (this.#box.hasRoomFor({ ...alert, ...firing })) take({ ...alert, ...firing });
      else untold += 1;
    }
    const message = `Too much is wrong to tell it all. See \`kedge mon\` for ${plural(untold, 'more alert')}.`;
    if (untold > 0) take({ ...firing, reason: OVERFLOW, object: subjectOf(notifier), message });
  }

  #takeEvents(): Cursor {
    const { unseen, start } = unseenBy(this.notifier, this.snapshot.events);
    let cursor = start;
    for (const event of unseen) {
      const happening = wantsEvent(this.settings, event) ? happeningOf(event) : undefined;
      if (happening && this.#covers(happening)) {
        if (this.#box.isFull) break;
        if (this.#box.hasRoomFor(happening)) this.#box.note(happening, happening.since);
        else this.#box.noteOnce(happening);
      }
      cursor = cursorAt(event);
    }
    return cursor;
  }

  #close(topic: Topic): void {
    const object = this.snapshot.find(topic.object);
    const isWanted = this.settings.reasons.includes(topic.reason) && (!object || this.#covers(topic));
    const ending = isWanted && endOf(topic, object);
    if (topic.reason === OVERFLOW) this.#box.end(topic, 'Each alert is told again.');
    // It is not known to be over, so that is not said.
    else if (ending === false) this.#box.forget(topic);
    else if (ending === undefined) this.#box.doubt(topic);
    else this.#box.end(topic, ending, !object);
  }

  #covers({ object }: Pick<Topic, 'object'>): boolean {
    return this.settings.covers(object, this.snapshot.find(object)?.metadata.labels);
  }
}

export const collect = (
  notifier: Notifier,
  settings: NotifierSettings,
  snapshot: Snapshot,
): Collected & { dueAt: number } => new Collection(notifier, settings, snapshot).run();
