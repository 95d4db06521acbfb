import { randomBytes } from 'node:crypto';
import type { Logger } from 'pino';
import { eventKind } from '../../crds/event.js';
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
    private readonly log: Logger,
  ) {}

  record(subject: EventSubject, note: EventNote): void {
    const { name, namespace = ROOT_NAMESPACE } = subject.metadata;
    const time = new Date();
    // Always growing, so that names sort in the order of recording even within a millisecond.
    this.#lastStamp = Math.max(this.#lastStamp + 1, time.getTime() * 1000);
    const event = newObject(
      eventKind,
      { namespace, name: `${this.#lastStamp.toString(36).padStart(11, '0')}-${this.#suffix}` },
      {
        ...note,
        message: shorten(note.message, LONGEST_MESSAGE),
        time: time.toISOString(),
        subject: { kind: subject.kind, name },
        node: this.node,
      },
    );
    const level = note.type === 'Warning' ? 'warn' : 'debug';
    this.log[level]({ kind: subject.kind, namespace, name, reason: note.reason }, note.message);
    writeObjects(this.store, [event]).catch((error: unknown) => {
      this.log.debug({ err: error }, 'cannot record an event');
    });
  }
}
