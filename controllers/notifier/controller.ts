import { type ActiveCondition, conditionsFor } from '../../crds/conditions.js';
import { secretKind } from '../../crds/data.js';
import { type Event, eventKind } from '../../crds/event.js';
import { type Notice, type Notifier, type NotifierStatus, notifierKind } from '../../crds/notifier.js';
import { hasCode, messageOf } from '../../src/errors.js';
import type { Processes } from '../../src/host/process/processes.js';
import { kindIn } from '../../src/kinds/defined-kinds.js';
import { deliver } from '../../src/notices/deliver.js';
import { type Receiver, receiverOf } from '../../src/notices/receiver.js';
import { type NotifierSettings, settingsOf } from '../../src/notices/settings.js';
import type { WriteServices } from '../../src/operations/context.js';
import {
  again,
  type Controller,
  done,
  type Outcome,
  type Pass,
  type Wake,
} from '../../src/runtime/controller.js';
import type { ObjectChange } from '../../src/runtime/mirror.js';
import { objectKey, storeKey } from '../../src/store/objects.js';
import { capitalize, plural } from '../../src/util/text.js';
import { after, monotonicNow } from '../../src/util/time.js';
import { AlertIndex } from './alert-index.js';
import { collect, wantsEvent } from './collect.js';
import { MOST_WAITING } from './outbox.js';

/** What happens together is told together, and a failover is not slowed by telling of it. */
const GATHER_MS = 250;
const MOST_IN_A_BATCH = 20;
const [FIRST_RETRY_MS, LONGEST_RETRY_MS] = [1000, 60_000];
/** Alertmanager keeps alerts in memory alone, and expects to hear of open ones again. */
const REFRESH_MS = 60_000;

type Progress = Omit<NotifierStatus, 'conditions' | 'message' | 'observedGeneration'>;

/** What the leader knows of one Notifier beside its status. Times are on the monotonic clock. */
interface Link {
  /** A change to these ends a backoff. */
  basis: string;
  settings: NotifierSettings;
  /** The objects whose alerts are open, by their keys in the store. */
  awaited: Set<string>;
  failures: number;
  retryAt: number;
  refreshAt: number;
}

function conditionOf(
  { failure, outbox, lastDeliveryAt }: Progress,
  fault: string | undefined,
): ActiveCondition {
  const more = outbox.length >= MOST_WAITING ? ', and there is no room for more' : '';
  const waiting = outbox.length > 0 ? ` Waiting: ${plural(outbox.length, 'notice')}${more}.` : '';
  if (fault)
    return { phase: 'stalled', reason: 'InvalidConfig', message: `Nothing is sent, as ${fault}.${waiting}` };
  if (failure)
    return { phase: 'stalled', reason: 'DeliveryFailed', message: `${capitalize(failure)}.${waiting}` };
  if (waiting) return { phase: 'reconciling', reason: 'Delivering', message: waiting.trim() };
  const message = lastDeliveryAt ? 'All is delivered.' : 'There has been nothing to tell.';
  return { phase: 'ready', reason: 'Delivered', message };
}

/**
 * Puts what is to be told in a Notifier's status, and takes it out once the receiver has it. So a new leader goes on
 * where the last one stopped.
 */
export class NotifierController implements Controller {
  readonly name = 'notifier';
  readonly kind = notifierKind;
  /** It reads all else from the mirror, and wakes its keys itself, as nearly no change concerns it. */
  readonly reads = [secretKind];
  readonly writes = [{ kind: notifierKind, part: 'status' }] as const;
  readonly passTimeoutMs = 6 * 60_000;
  readonly #links = new Map<string, Link>();
  /** Absent, and so free, while there is no Notifier. */
  #index: AlertIndex | undefined;
  #cancelWake: (() => void) | undefined;
  #unsubscribe = (): void => {};

  constructor(
    private readonly services: WriteServices,
    private readonly processes: Processes,
  ) {}

  start(wake: Wake): void {
    this.#unsubscribe = this.services.mirror.subscribe((change) => {
      if (!this.#takeChange(change)) return;
      this.#cancelWake ??= after(GATHER_MS, () => {
        this.#cancelWake = undefined;
        for (const key of this.#links.keys()) wake(key);
      });
    });
  }

  stop(): void {
    this.#unsubscribe();
    this.#cancelWake?.();
    [this.#index, this.#cancelWake] = [undefined, undefined];
    this.#links.clear();
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    // A pass may begin while the mirror is taking in a transaction, and has only some of its events.
    await Promise.resolve();
    const notifier = pass.get(notifierKind, key);
    if (!notifier) {
      this.#links.delete(key);
      if (this.#links.size === 0) this.#index = undefined;
      return done;
    }
    const { receiver, fault } = this.#receiverOf(notifier, pass);
    const link = this.#linkOf(key, notifier, receiver);
    const { dueAt, ...progress } = this.#collect(notifier, link);
    await this.#report(notifier, progress, fault, pass);

    const refreshes = link.settings.format === 'alertmanager' && link.awaited.size > 0;
    const refreshAt = refreshes ? link.refreshAt : Number.POSITIVE_INFINITY;
    const sendAt = Math.max(link.retryAt, progress.outbox.length > 0 ? 0 : refreshAt);
    if (receiver && sendAt <= monotonicNow()) {
      await this.#report(
        notifier,
        await this.#send(notifier, progress, receiver, link, pass),
        undefined,
        pass,
      );
      return again(0);
    }
    const waitMs = Math.min(
      dueAt - Date.now(),
      receiver ? sendAt - monotonicNow() : Number.POSITIVE_INFINITY,
    );
    return Number.isFinite(waitMs) ? again(Math.max(waitMs, 1)) : done;
  }

  /** Gives whether the change may concern a Notifier. */
  #takeChange(change: ObjectChange): boolean {
    if (!this.#index) return false;
    const { kind, key, after: object } = change;
    const links = [...this.#links.values()];
    if (kind === eventKind.name)
      return object !== undefined && links.some(({ settings }) => wantsEvent(settings, object as Event));
    return this.#index.take(change) || links.some(({ awaited }) => awaited.has(storeKey(kind, key)));
  }

  #receiverOf({ spec }: Notifier, pass: Pass): { receiver?: Receiver; fault?: string } {
    try {
      return { receiver: receiverOf(spec, pass, this.services.vault) };
    } catch (error) {
      return { fault: messageOf(error) };
    }
  }

  #linkOf(key: string, { metadata, spec }: Notifier, receiver: Receiver | undefined): Link {
    const basis = JSON.stringify([metadata.uid, metadata.generation, receiver]);
    const known = this.#links.get(key);
    if (known?.basis === basis) return known;
    const link = {
      basis,
      settings: settingsOf(spec),
      awaited: new Set<string>(),
      failures: 0,
      retryAt: 0,
      refreshAt: 0,
    };
    this.#links.set(key, link);
    return link;
  }

  #collect(notifier: Notifier, link: Link): Progress & { dueAt: number } {
    const { mirror } = this.services;
    this.#index ??= new AlertIndex(mirror);
    const collected = collect(notifier, link.settings, {
      alerts: this.#index.list(),
      events: mirror.list(eventKind),
      find(object) {
        const kind = kindIn(mirror, object.kind);
        return kind && mirror.get(kind, objectKey(object));
      },
      now: Date.now(),
    });
    const open = collected.topics.filter(({ state }) => state === 'firing');
    link.awaited = new Set(open.map(({ object }) => storeKey(object.kind, objectKey(object))));
    const { failure, lastDeliveryAt } = notifier.status ?? {};
    const hasWork =
      collected.outbox.length > 0 || (link.settings.format === 'alertmanager' && open.length > 0);
    return { ...collected, failure: hasWork ? failure : undefined, lastDeliveryAt };
  }

  /** Delivers the oldest notices, or with none the open alerts. */
  async #send(
    notifier: Notifier,
    progress: Progress,
    receiver: Receiver,
    link: Link,
    pass: Pass,
  ): Promise<Progress> {
    const { outbox, topics, lastDeliveryAt } = progress;
    const isRefresh = outbox.length === 0;
    const notices: Notice[] = isRefresh
      ? topics
          .filter(({ state }) => state === 'firing')
          .map((topic) => ({ ...topic, id: '', time: topic.toldAt }))
      : outbox.slice(0, MOST_IN_A_BATCH);
    const cluster = this.services.evalContext().setting('cluster', 'name') ?? '';
    const batch = { cluster, notifier: notifier.metadata.name, sentAt: new Date(), notices };
    try {
      await deliver(batch, receiver, link.settings, { processes: this.processes, signal: pass.signal });
    } catch (error) {
      if (!hasCode(error, 'precondition')) throw error;
      link.retryAt = monotonicNow() + Math.min(FIRST_RETRY_MS * 2 ** link.failures++, LONGEST_RETRY_MS);
      return { ...progress, failure: messageOf(error) };
    }
    link.failures = 0;
    if (isRefresh) link.refreshAt = monotonicNow() + REFRESH_MS;
    return {
      ...progress,
      outbox: outbox.slice(MOST_IN_A_BATCH),
      failure: undefined,
      lastDeliveryAt: isRefresh ? lastDeliveryAt : batch.sentAt.toISOString(),
    };
  }

  async #report(
    { metadata }: Notifier,
    progress: Progress,
    fault: string | undefined,
    pass: Pass,
  ): Promise<void> {
    // A delivery takes time, and a label that was set meanwhile is no reason to repeat it.
    const latest = pass.get(notifierKind, objectKey(metadata));
    if (latest?.metadata.uid !== metadata.uid) return;
    const condition = conditionOf(progress, fault);
    await pass.writeStatus(latest, {
      observedGeneration: metadata.generation,
      conditions: conditionsFor(condition, latest.status?.conditions, new Date()),
      message: condition.message,
      ...progress,
    });
  }
}
