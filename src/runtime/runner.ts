import type { KedgeObject } from '../../crds/meta.js';
import { hasCode, KedgeError, messageOf, ShuttingDown, StoreUnavailable } from '../errors.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { after, monotonicNow, TimedOut } from '../util/time.js';
import {
  again,
  type Controller,
  done,
  type Outcome,
  type Pass,
  retry,
  type WriteClaim,
} from './controller.js';
import { InputIndex } from './inputs.js';
import type { RuntimeMeter } from './meter.js';
import type { ObjectChange, ObjectView } from './mirror.js';
import { type Urgency, WorkQueue } from './work-queue.js';

/** Passes in a row, each caused only by the one before it, after which a key is throttled. */
const HOT_LOOP_PASSES = 10;
const STORE_RETRY_MS = 500;
/** A store that owes answers and has had no news for this long is not busy but down, and must hold up no repair. */
const STORE_SILENCE_MS = 1000;

export interface PassSetup {
  id: number;
  key: string;
  signal: AbortSignal;
  onRead(kind: string, input: ObjectKey): void;
}

/** What the runner needs of a pass. */
export interface TrackedPass extends Pick<Pass, 'signal' | 'log' | 'record'> {
  readonly isWriting: boolean;
  /** The part that this pass wrote, if the change is its own. */
  partWrittenIn(change: ObjectChange): WriteClaim['part'] | undefined;
  inputChanged(): void;
}

/** The daemon's passes reach the store, and those of the controller kit reach a daemon. */
export interface RunnerServices<P> {
  mirror: Pick<ObjectView, 'get' | 'list' | 'quietMs'>;
  meter?: RuntimeMeter;
  newPass(setup: PassSetup): P;
}

/** Whether more than a status or a label changed. */
const isNewIntent = ({ before, after: now }: ObjectChange): boolean =>
  before?.metadata.generation !== now?.metadata.generation;

function urgencyOf(change: ObjectChange, isOwnObject: boolean): Urgency {
  if (isOwnObject && !change.before) return 'newcomer';
  return isNewIntent(change) ? 'urgent' : 'plain';
}

/** Runs one controller: turns changes into keys, and keys into passes. */
export class ControllerRunner<P extends TrackedPass> {
  readonly queue = new WorkQueue(
    (key) => this.#run(key),
    (key) => this.#waitsForBusyStore(key),
  );
  readonly #inputs = new InputIndex();
  /** For each running key: its pass, and what has changed among its inputs meanwhile. */
  readonly #running = new Map<string, { pass: P; changes: ObjectChange[]; aborter: AbortController }>();
  readonly #selfCausedPasses = new Map<string, number>();
  #passCount = 0;
  #onStopped: (() => void) | undefined;

  constructor(
    readonly controller: Controller<P>,
    private readonly services: RunnerServices<P>,
  ) {}

  start(): void {
    const { controller, services } = this;
    this.#onStopped = services.meter?.started(controller, this.queue);
    controller.start?.((key, { isImmediate } = {}) => {
      this.#selfCausedPasses.delete(key);
      this.queue.add(key, isImmediate ? 'immediate' : 'foremost');
    });
    for (const object of services.mirror.list(controller.kind)) {
      if (this.#handles(object)) this.queue.add(controller.keyFor?.(object) ?? objectKey(object.metadata));
    }
  }

  /** Only for a kind that the controller reads. */
  onChange(change: ObjectChange): void {
    const keys = this.#inputs.keysReading(change.kind, change.key);
    const object = change.after ?? change.before;
    if (object && this.#handles(object)) keys.add(this.controller.keyFor?.(object) ?? change.key);
    const isOwnKind = change.kind === this.controller.kind.name;

    for (const concerned of keys) {
      const running = this.#running.get(concerned);
      if (running) {
        // The key is added when its pass ends, once it is known whose change this was.
        running.changes.push(change);
        running.pass.inputChanged();
      } else {
        this.#selfCausedPasses.delete(concerned);
        this.queue.add(concerned, urgencyOf(change, isOwnKind && concerned === change.key));
      }
    }
  }

  /** Aborts the passes that are running, and waits for them. */
  async stop(): Promise<void> {
    this.#onStopped?.();
    const closed = this.queue.close();
    for (const { aborter } of this.#running.values()) aborter.abort(new ShuttingDown());
    await closed;
    this.controller.stop?.();
  }

  #waitsForBusyStore(key: string): boolean {
    return this.#running.get(key)?.pass.isWriting === true && this.services.mirror.quietMs < STORE_SILENCE_MS;
  }

  #handles(object: KedgeObject): boolean {
    return object.kind === this.controller.kind.name && (this.controller.handles?.(object) ?? true);
  }

  async #run(key: string): Promise<Outcome> {
    const { controller } = this;
    const { passTimeoutMs } = controller;
    const aborter = new AbortController();
    const cancelTimer =
      Number.isFinite(passTimeoutMs) &&
      after(passTimeoutMs, () => aborter.abort(new TimedOut(passTimeoutMs)));
    this.#inputs.forget(key);
    const onRead = (kind: string, input: string): void => this.#inputs.add(key, kind, input);
    const pass = this.services.newPass({ id: ++this.#passCount, key, signal: aborter.signal, onRead });
    const changes: ObjectChange[] = [];
    this.#running.set(key, { pass, changes, aborter });
    const startedAt = monotonicNow();
    const outcome = await this.#reconcile(key, pass);
    this.services.meter?.passEnded(controller, outcome, monotonicNow() - startedAt);
    this.#running.delete(key);
    if (cancelTimer) cancelTimer();
    if (!controller.keyFor && !this.services.mirror.get(controller.kind, key)) this.#inputs.forget(key);
    return this.#afterPass(key, pass, changes) ?? outcome;
  }

  async #reconcile(key: string, pass: P): Promise<Outcome> {
    try {
      const outcome = await this.controller.reconcile(key, pass);
      if ('reason' in outcome) pass.log.debug({ outcome: outcome.type }, outcome.reason);
      return outcome;
    } catch (error) {
      if (pass.signal.reason instanceof ShuttingDown) return done;
      if (hasCode(error, 'conflict')) return again(0);
      // No backoff, as a failover may be waiting for the store to come back.
      if (error instanceof StoreUnavailable) return again(STORE_RETRY_MS);
      pass.log.error(error instanceof KedgeError ? {} : { err: error }, messageOf(error));
      return retry(messageOf(error));
    }
  }

  /** Queues the key again for what changed under its pass. Returns an outcome if it must be throttled. */
  #afterPass(key: string, pass: P, seen: ObjectChange[]): Outcome | undefined {
    // A status is the end of a pass's work, and no reason for another.
    const changes = seen.filter((change) => pass.partWrittenIn(change) !== 'status');
    const foreign = changes.filter((change) => !pass.partWrittenIn(change));
    if (changes.length > 0) this.queue.add(key, foreign.some(isNewIntent) ? 'urgent' : 'plain');
    if (changes.length === 0 || foreign.length > 0) {
      this.#selfCausedPasses.delete(key);
      return undefined;
    }
    const streak = (this.#selfCausedPasses.get(key) ?? 0) + 1;
    this.#selfCausedPasses.set(key, streak);
    if (streak < HOT_LOOP_PASSES) return undefined;

    const message = `The ${this.controller.name} controller keeps rewriting this object, so it is throttled.`;
    const subject = this.services.mirror.get(this.controller.kind, key);
    if (streak === HOT_LOOP_PASSES && subject)
      pass.record(subject, { type: 'Warning', reason: 'HotLoop', message });
    return retry(message);
  }
}
