import { randomUUID } from 'node:crypto';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import type { EndpointIndex } from '../../../src/endpoints/endpoint-index.js';
import type { ObjectKey } from '../../../src/store/objects.js';
import { formatDuration, monotonicNow } from '../../../src/util/time.js';
import type { Waiting } from '../model/action-rules.js';

type Limits = Pick<ObjectValues, 'drain_timeout' | 'drain_delay'>;

interface Drain extends Limits {
  ticket: string;
  since: number;
  services: readonly ObjectKey[];
  unwatches: (() => void)[];
  isOver: boolean;
}

/**
 * An instance's way out of the endpoints. It reports a ticket, and each balancer reports that back once it has
 * finished its connections. Without a ticket, a balancer's report could be from before it knew of the instance.
 */
export class Departure {
  #drain: Drain | undefined;

  constructor(
    private readonly endpoints: EndpointIndex,
    private readonly wake: () => void,
    private readonly warn: (message: string) => void,
  ) {}

  get ticket(): string | undefined {
    return this.#drain?.ticket;
  }

  get isDraining(): boolean {
    return this.#drain?.isOver === false;
  }

  get dueAt(): number {
    if (!this.#drain || this.#drain.isOver) return Number.POSITIVE_INFINITY;
    const { since, drain_delay, drain_timeout } = this.#drain;
    return since + (monotonicNow() < since + drain_delay ? drain_delay : drain_timeout);
  }

  /** Does nothing if nobody would notice, so most stops cost no write to the store. */
  begin(services: readonly ObjectKey[], { drain_timeout, drain_delay }: Limits): void {
    if (this.#drain) return;
    if (drain_delay === 0 && services.every((key) => this.endpoints.balancersOf(key).length === 0)) return;
    const unwatches = services.map((key) => this.endpoints.watchBalancers(key, this.wake));
    const ticket = randomUUID().slice(0, 13);
    this.#drain = {
      ticket,
      since: monotonicNow(),
      services,
      unwatches,
      drain_timeout,
      drain_delay,
      isOver: false,
    };
  }

  /** What the stop must still wait for. */
  waiting(): Waiting | undefined {
    const drain = this.#drain;
    if (!drain || drain.isOver) return undefined;
    const elapsedMs = monotonicNow() - drain.since;
    const busy = drain.services
      .flatMap((key) => this.endpoints.balancersOf(key))
      .filter(({ drained }) => !drained.includes(drain.ticket))
      .map(({ name }) => name)
      .join(', ');
    if (busy && elapsedMs < drain.drain_timeout)
      return {
        state: 'wait balancers',
        message: `Out of the endpoints, and waiting up to ${formatDuration(drain.drain_timeout)} for ${busy} to finish its connections.`,
      };
    if (elapsedMs < drain.drain_delay)
      return {
        state: 'wait balancers',
        message: `Out of the endpoints, and waiting for its drain_delay of ${formatDuration(drain.drain_delay)}.`,
      };
    if (busy) this.warn(`Stopping, although ${busy} has not finished its connections within drain_timeout.`);
    drain.isOver = true;
    return undefined;
  }

  /** It has stopped, or is no longer to. */
  end(): void {
    for (const unwatch of this.#drain?.unwatches ?? []) unwatch();
    this.#drain = undefined;
  }
}
