import type { Service } from '../../../crds/service.js';
import { entriesOf } from '../../client/log-entries.js';
import { messageOf } from '../../errors.js';
import { type LogEntry, LogServiceDefinition, type ReadLogsRequest } from '../../gen/kedge/v1/log_service.js';
import type { ApiContext } from '../../operations/context.js';
import { instanceOn } from '../../operations/instances.js';
import type { Batch } from '../../util/merge-by-time.js';
import { settlesWithin, sleep } from '../../util/time.js';
import { peerAt } from '../forwarding.js';

const RETRY_MS = 500;
/** How long the other nodes' lines wait for one that says nothing, as a host that has just lost power does. */
const PATIENCE_MS = 3000;

/** Stands in a feed for the lines of a node that cannot be asked. */
export interface Unheard {
  timeMs: 0;
  node: string;
  reason: string;
}

type Batches = AsyncGenerator<Batch<LogEntry | Unheard>>;

/** Another node's logs of a service. A follower asks a lost node again and again, and goes on where it was. */
export class PeerFeed {
  #isUnheard = false;

  constructor(
    private readonly api: ApiContext,
    private readonly service: Service,
    private request: ReadLogsRequest,
    private readonly signal: AbortSignal,
  ) {}

  async *batches(): Batches {
    for (;;) {
      try {
        return yield* this.#ask();
      } catch (error) {
        this.signal.throwIfAborted();
        if (!instanceOn(this.api, this.service, this.request.node)) return;
        yield this.#giveWay(messageOf(error));
      }
      if (!this.request.follow) return;
      await sleep(RETRY_MS, this.signal);
    }
  }

  async *#ask(): Batches {
    const { signal } = this;
    const { node, follow } = this.request;
    const replies = peerAt(this.api, node, LogServiceDefinition)?.readLogs(this.request, { signal });
    for (let caughtUp = false; replies; ) {
      const next = replies.next();
      if (!caughtUp && !(await settlesWithin(next, PATIENCE_MS, signal)))
        yield this.#giveWay('it is slow to answer');
      const { done, value: reply } = await next;
      if (done) return;
      this.#isUnheard = false;
      // An earlier release gives no cursor, and does not say when it has caught up.
      const isOlder = reply.source !== '';
      caughtUp = isOlder ? follow : reply.caughtUp;
      if (isOlder) this.request = { ...this.request, tailLines: 0 };
      if (reply.cursor) this.request = { ...this.request, cursor: reply.cursor };
      yield { entries: entriesOf(reply, node), caughtUp };
    }
  }

  #giveWay(reason: string): Batch<Unheard> {
    const entries: Unheard[] = this.#isUnheard ? [] : [{ timeMs: 0, node: this.request.node, reason }];
    this.#isUnheard = true;
    return { entries, caughtUp: true };
  }
}
