import { type ActiveCondition, conditionsFor } from '../../crds/conditions.js';
import { secretKind } from '../../crds/data.js';
import { type Event, eventKind } from '../../crds/event.js';
import { type Notifier, type NotifierStatus, notifierKind } from '../../crds/notifier.js';
import { messageOf } from '../../src/errors.js';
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
import { after } from '../../src/util/time.js';
import { AlertIndex } from './alert-index.js';
import { collect, wantsEvent } from './collect.js';
import { Courier, type Send } from './courier.js';
import { MOST_WAITING } from './outbox.js';

/** What happens together is told together, and a failover is not slowed by telling of it. */
const GATHER_MS = 250;

type Progress = Omit<NotifierStatus, 'conditions' | 'message' | 'observedGeneration'>;

/** What the leader knows of one Notifier beside its status. */
interface Link {
  /** A change to these ends a backoff, and a delivery that is under way. */
  basis: string;
  courier: Courier;
  /** The objects whose alerts are open, by their keys in the store. */
  awaited: Set<string>;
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
  readonly passTimeoutMs = 60_000;
  readonly #links = new Map<string, Link>();
  /** Absent, and so free, while there is no Notifier. */
  #index: AlertIndex | undefined;
  #cancelWake: (() => void) | undefined;
  #wake: Wake = () => {};
  #unsubscribe = (): void => {};

  constructor(
    private readonly services: WriteServices,
    private readonly processes: Processes,
  ) {}

  start(wake: Wake): void {
    this.#wake = wake;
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
    for (const { courier } of this.#links.values()) courier.close();
    this.#links.clear();
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    // A pass may begin while the mirror is taking in a transaction, and has only some of its events.
    await Promise.resolve();
    const notifier = pass.get(notifierKind, key);
    if (!notifier) {
      this.#links.get(key)?.courier.close();
      this.#links.delete(key);
      if (this.#links.size === 0) this.#index = undefined;
      return done;
    }
    const { receiver, fault } = this.#receiverOf(notifier, pass);
    const link = this.#linkOf(key, notifier, receiver);
    const { dueAt, ...progress } = this.#collect(notifier, link);
    const condition = conditionOf(progress, fault);
    await pass.writeStatus(notifier, {
      observedGeneration: notifier.metadata.generation,
      conditions: conditionsFor(condition, notifier.status?.conditions, new Date()),
      message: condition.message,
      ...progress,
    });
    const { courier } = link;
    const sendsInMs =
      receiver && courier.dispatch(progress, this.#sender(notifier, receiver, courier.settings));
    const waitMs = Math.min(dueAt - Date.now(), sendsInMs ?? Number.POSITIVE_INFINITY);
    return Number.isFinite(waitMs) ? again(Math.max(waitMs, 1)) : done;
  }

  /** Gives whether the change may concern a Notifier. */
  #takeChange(change: ObjectChange): boolean {
    if (!this.#index) return false;
    const { kind, key, after: object } = change;
    const links = [...this.#links.values()];
    if (kind === eventKind.name)
      return (
        object !== undefined && links.some(({ courier }) => wantsEvent(courier.settings, object as Event))
      );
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
    known?.courier.close();
    const link = {
      basis,
      courier: new Courier(settingsOf(spec), () => this.#wake(key)),
      awaited: new Set<string>(),
    };
    this.#links.set(key, link);
    return link;
  }

  #collect(stored: Notifier, link: Link): Progress & { dueAt: number } {
    const [{ mirror }, { courier }] = [this.services, link];
    const status = stored.status && courier.settle(stored.status);
    this.#index ??= new AlertIndex(mirror);
    const collected = collect({ ...stored, status }, courier.settings, {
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
    const failure = courier.hasWork(collected) ? status?.failure : undefined;
    return { ...collected, failure, lastDeliveryAt: status?.lastDeliveryAt };
  }

  #sender({ metadata }: Notifier, receiver: Receiver, settings: NotifierSettings): Send {
    return (notices, signal) => {
      const cluster = this.services.evalContext().setting('cluster', 'name') ?? '';
      const batch = { cluster, notifier: metadata.name, sentAt: new Date(), notices };
      return deliver(batch, receiver, settings, { processes: this.processes, signal });
    };
  }
}
