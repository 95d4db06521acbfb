import { eventKind } from '../crds/event.js';
import { type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { markedForDeletion } from '../src/store/objects.js';
import { compareText } from '../src/util/text.js';

const EVENTS_KEPT = 5000;
/** Deleted at a time. It also keeps each new event from costing a deletion. */
const BATCH = 100;

/** Keeps the newest events. It goes by count and not by age, so an idle cluster writes nothing. */
export class EventController implements Controller {
  readonly name = 'event';
  readonly kind = eventKind;
  readonly reads = [];
  readonly writes = [];
  readonly passTimeoutMs = 60_000;

  constructor(private readonly kept = EVENTS_KEPT) {}

  keyFor(): string {
    return 'all';
  }

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    const events = pass.list(eventKind);
    if (events.length < this.kept + BATCH) return done;
    events.sort((a, b) => compareText(a.metadata.name, b.metadata.name));
    const surplus = events.slice(0, events.length - this.kept);
    for (let from = 0; from < surplus.length; from += BATCH) {
      await pass.write(...surplus.slice(from, from + BATCH).map(markedForDeletion));
    }
    return done;
  }
}
