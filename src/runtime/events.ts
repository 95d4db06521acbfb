import { randomBytes } from 'node:crypto';
import type { Logger } from 'pino';
import { type Event, eventKind } from '../../crds/event.js';
import { ROOT_NAMESPACE } from '../../crds/meta.js';
import { newObject, writeObjects } from '../store/objects.js';
import type { Store } from '../store/store.js';
import { shorten } from '../util/text.js';
import type { EventNote, EventSubject } from './controller.js';

const LONGEST_MESSAGE = 1000;

/** Writes Event objects. History is a courtesy: losing an event never fails the work it describes. */
export class EventRecorder {
  /** Keeps names apart between daemons. */
  readonly #suffix = randomBytes(3).toString('hex');
  #lastStamp = 0;

  constructor(
    private readonly store: Store,
    private readonly node: string,
    private readonly logger: Logger,
  ) {}

  record(subject: EventSubject, note: EventNote, by?: string): void {
    const event = this.build(subject, note, by);
    this.log(event);
    writeObjects(this.store, [event]).catch((error: unknown) => {
      this.logger.debug({ err: error }, 'cannot record an event');
    });
  }

  /** An event that is not stored yet. */
  build({ kind, metadata: { name, namespace } }: EventSubject, note: EventNote, by?: string): Event {
    const time = new Date();
    // Always growing, so that names sort in the order of recording even within a millisecond.
    this.#lastStamp = Math.max(this.#lastStamp + 1, time.getTime() * 1000);
    return newObject(
      eventKind,
      {
        namespace: namespace ?? ROOT_NAMESPACE,
        name: `${this.#lastStamp.toString(36).padStart(11, '0')}-${this.#suffix}`,
      },
      {
        type: note.type,
        reason: note.reason,
        message: shorten(note.message, LONGEST_MESSAGE),
        time: time.toISOString(),
        subject: { kind, name, isClusterScoped: namespace === undefined || undefined },
        node: this.node,
        by,
      },
    );
  }

  /** The store keeps only the newest events, so warnings and the audit trail go to the log as well. */
  log({ metadata: { namespace }, spec: { type, subject, reason, message, by } }: Event): void {
    const level = type === 'Warning' ? 'warn' : 'info';
    if (by || level === 'warn')
      this.logger[level]({ kind: subject.kind, namespace, name: subject.name, reason, by }, message);
  }
}
