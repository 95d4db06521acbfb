import type { Notice, NotifierStatus, Topic } from '../../crds/notifier.js';
import { shorten } from '../../src/util/text.js';

// From what happens to the notices that are owed, with repeats folded. Pure.

/** These keep a Notifier's status small. */
export const MOST_WAITING = 200;
/** Of those that are open, and again of the others. */
const MOST_TOPICS = 200;
const LONGEST_MESSAGE = 500;
/** A restart makes a service that is in a crash loop Ready, until it has died a few times again. */
const CRASH_LOOP_HOLD_MS = 30_000;

type Memory = Pick<NotifierStatus, 'topics' | 'outbox' | 'serial'>;
/** Something that is so, or has happened. */
export type Happening = Omit<Topic, 'toldAt' | 'repeats' | 'isFlapping' | 'wellSince'>;

export function keyOf({ state, reason, object, resource, message }: Happening): string {
  const detail = state === 'event' ? shorten(message, LONGEST_MESSAGE) : '';
  return [reason, object.kind, object.namespace, object.name, resource, detail].join('\n');
}

/**
 * Bad news is never held back while the last word was good: an alert that returns is told at once, and it is its
 * next end that waits.
 */
export class Outbox {
  readonly #topics: Map<string, Topic>;
  readonly #notices: Notice[];
  readonly #time: string;
  #serial: number;
  #openCount: number | undefined;

  constructor(
    { topics, outbox, serial }: Memory,
    private readonly setting: { uid: string; foldMs: number; now: number },
  ) {
    this.#topics = new Map(topics.map((topic) => [keyOf(topic), topic]));
    this.#notices = [...outbox];
    this.#serial = serial;
    this.#time = new Date(setting.now).toISOString();
  }

  get memory(): Memory {
    return { topics: [...this.#topics.values()], outbox: this.#notices, serial: this.#serial };
  }

  get isFull(): boolean {
    return this.#notices.length >= MOST_WAITING;
  }

  get open(): Topic[] {
    return [...this.#topics.values()].filter(({ state }) => state === 'firing');
  }

  /** When something next falls due, on the wall clock. */
  get dueAt(): number {
    const times = [...this.#topics.values()].flatMap((topic) => {
      if (topic.wellSince) return Date.parse(topic.wellSince) + this.#holdOf(topic);
      return topic.state !== 'firing' || topic.repeats > 0
        ? Date.parse(topic.toldAt) + this.setting.foldMs
        : [];
    });
    return Math.min(...times);
  }

  hasRoomFor(happening: Happening): boolean {
    if (this.#topics.get(keyOf(happening))?.state === happening.state) return true;
    this.#openCount ??= this.open.length;
    return (
      (happening.state === 'firing' ? this.#openCount : this.#topics.size - this.#openCount) < MOST_TOPICS
    );
  }

  /** Call for each event, and for each alert for as long as it lasts. */
  note(given: Happening, time = this.#time): void {
    const happening = { ...given, message: shorten(given.message, LONGEST_MESSAGE) };
    const key = keyOf(happening);
    const known = this.#topics.get(key);
    if (!known || known.state === 'resolved') {
      this.#tell({ ...happening, repeats: 0, toldAt: time, isFlapping: known && true }, time);
    } else if (known.occurrence !== happening.occurrence || known.wellSince) {
      const { message, occurrence, revision } = happening;
      const repeats = known.repeats + 1;
      this.#topics.set(key, { ...known, message, occurrence, revision, repeats, wellSince: undefined });
    }
  }

  /** Tells it, and keeps nothing of it. */
  noteOnce(happening: Happening): void {
    const event = { ...happening, state: 'event' } as const;
    this.note(event, event.since);
    this.forget(event);
  }

  /** Call for an open alert for as long as it is over. One that `isFinal` cannot return, and is told at once. */
  end(topic: Topic, message: string, isFinal = false): void {
    const wellSince = topic.wellSince ?? this.#time;
    if (!isFinal && !this.#hasLasted(wellSince, this.#holdOf(topic)))
      this.#topics.set(keyOf(topic), { ...topic, wellSince });
    else {
      const ended = { state: 'resolved', message: shorten(message, LONGEST_MESSAGE) } as const;
      this.#tell({ ...topic, ...ended, wellSince: undefined }, wellSince);
    }
  }

  /** Call for an open alert that neither stands nor is over, so that an end which was held back does not fall due. */
  doubt(topic: Topic): void {
    this.#topics.set(keyOf(topic), { ...topic, wellSince: undefined });
  }

  forget(topic: Happening): void {
    this.#openCount = undefined;
    this.#topics.delete(keyOf(topic));
  }

  /** Tells the repeats whose time has come, and forgets what has had none. */
  flush(): void {
    for (const topic of [...this.#topics.values()]) {
      if (this.isFull || topic.wellSince || !this.#hasLasted(topic.toldAt, this.setting.foldMs)) continue;
      if (topic.repeats > 0) this.#tell(topic, this.#time);
      else if (topic.state !== 'firing') this.forget(topic);
    }
    const ended = [...this.#topics.values()].filter(({ state }) => state === 'resolved');
    for (const topic of ended.slice(0, -MOST_TOPICS)) this.forget(topic);
  }

  /** How long an alert must have been over before that is told. */
  #holdOf({ isFlapping, reason }: Topic): number {
    return Math.max(isFlapping ? this.setting.foldMs : 0, reason === 'CrashLoop' ? CRASH_LOOP_HOLD_MS : 0);
  }

  #hasLasted(since: string, ms: number): boolean {
    // A clock that was set back must not hold anything for longer.
    return Math.abs(this.setting.now - Date.parse(since)) >= ms;
  }

  #tell(topic: Topic, time: string): void {
    const { state, severity, reason, object, resource, message, since, repeats } = topic;
    this.#openCount = undefined;
    const id = `${this.setting.uid}-${++this.#serial}`;
    this.#notices.push({ id, time, state, severity, reason, object, resource, message, since, repeats });
    this.#topics.set(keyOf(topic), { ...topic, repeats: 0, toldAt: this.#time });
  }
}
