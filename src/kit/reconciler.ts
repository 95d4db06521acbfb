import type * as z from 'zod';
import type { Kind } from '../../crds/kind.js';
import type { CommonStatus, KedgeObject } from '../../crds/meta.js';
import { hasCode, messageOf, ShuttingDown } from '../errors.js';
import { Phase } from '../gen/kedge/v1/controller_service.js';
import { again, type Controller, done, type Outcome, retry } from '../runtime/controller.js';
import { shorten } from '../util/text.js';
import { formatDuration, TimedOut } from '../util/time.js';
import type { Cache } from './cache.js';
import type { DefinedKind } from './define-kind.js';
import type { Context, KitPass } from './kit-pass.js';

const PHASES = { ready: Phase.READY, reconciling: Phase.RECONCILING, stalled: Phase.STALLED };
const REASONS = { ready: 'Ready', reconciling: 'Progressing', stalled: 'Stalled' };
const DEFAULT_TIMEOUT_MS = 60_000;
const DEFAULT_RESYNC_MS = 60_000;
/** For what is under way, and has not said when to look again. */
const POLL_MS = 1000;
const MOST_QUIET_CONFLICTS = 3;
const LONGEST_CAUSE = 1000;

/** What a call has found. It becomes the object's status. */
export interface Result<Status = object> {
  /** Unset, it is `ready`. */
  phase?: keyof typeof PHASES;
  /** One word for programs. */
  reason?: string;
  /** One plain sentence: what the controller did or waits for. */
  message: string;
  /** Unset, the fields that were last reported stay. */
  status?: Status;
  /** When to look again, if nothing changes before. */
  againMs?: number;
}

export type ObjectOf<K extends DefinedKind> = KedgeObject<
  z.output<K['spec']> & object,
  Partial<StatusOf<K>> & CommonStatus
>;
type StatusOf<K extends DefinedKind> = z.input<NonNullable<K['status']>>;

export interface Behaviour<K extends DefinedKind> {
  kind: K;
  /** Makes the world match the object. It may be cut off at any moment, and is then called again. To fail, throw. */
  reconcile(object: ObjectOf<K>, context: Context): Promise<Result<StatusOf<K>>>;
  /** Cleans up after a deleted object, which stays until this has returned. */
  finalize?(object: ObjectOf<K>, context: Context): Promise<void>;
  /** How often to look at an object that has not changed, as the world may have. */
  resyncMs?: number;
  /** For one call. */
  timeoutMs?: number;
}

/** A user's functions as a controller of Kedge's runtime, with the finalizer and the conditions that go with them. */
export class Reconciler<K extends DefinedKind> implements Controller<KitPass> {
  readonly name: string;
  readonly reads = [];
  readonly writes = [];
  readonly passTimeoutMs: number;
  readonly #finalizer: string;
  /** For each key, the passes in a row that have ended in one. */
  readonly #conflicts = new Map<string, number>();

  constructor(
    readonly kind: Kind,
    private readonly behaviour: Behaviour<K>,
    private readonly cache: Cache,
  ) {
    this.name = kind.short;
    this.passTimeoutMs = behaviour.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    this.#finalizer = `${kind.definition?.group}/${kind.short}`;
  }

  async reconcile(key: string, pass: KitPass): Promise<Outcome> {
    const conflicts = this.#conflicts.get(key) ?? 0;
    this.#conflicts.delete(key);
    const stored = this.cache.get(this.kind, key);
    if (!stored) return done;
    const { deletionTimestamp, finalizers } = stored.metadata;
    if (deletionTimestamp && !finalizers?.includes(this.#finalizer)) return done;
    const parsed = await this.behaviour.kind.spec.safeParseAsync(stored.spec);
    if (!parsed.success) {
      const [{ path = [], message = '' } = {}] = parsed.error.issues;
      const remedy = deletionTimestamp ? ' It cannot be cleaned up; `delete --force` removes it.' : '';
      await this.#report(stored, pass, {
        phase: 'stalled',
        reason: 'InvalidConfig',
        message: `${['spec', ...path].join('.')}: ${message}.${remedy}`,
      });
      return done;
    }
    const object = { ...structuredClone(stored), spec: parsed.data } as ObjectOf<K>;
    // A call that does not heed its signal is still waited for, as one object never has two at once.
    const onTimeout = (): void => {
      if (!(pass.signal.reason instanceof TimedOut)) return;
      const message = `The controller has been at work on it for more than ${formatDuration(this.passTimeoutMs)}.`;
      this.#report(stored, pass, { phase: 'stalled', reason: 'TimedOut', message }).catch(() => {});
    };
    pass.signal.addEventListener('abort', onTimeout);
    try {
      return await (deletionTimestamp ? this.#finalize(object, pass) : this.#converge(object, pass));
    } catch (error) {
      if (pass.signal.reason instanceof ShuttingDown || !this.cache.get(this.kind, key)) return done;
      // Mostly the cache has yet to show whatever won, which is no fault unless it happens again and again.
      if (hasCode(error, 'conflict') && conflicts < MOST_QUIET_CONFLICTS) {
        this.#conflicts.set(key, conflicts + 1);
        return retry(messageOf(error));
      }
      if (hasCode(error, 'conflict')) this.#conflicts.set(key, conflicts);
      const cause = shorten(messageOf(error), LONGEST_CAUSE);
      pass.log.warn(cause);
      const message = `${cause.replace(/\.$/, '')}; trying again.`;
      await this.#report(stored, pass, { phase: 'stalled', reason: 'Failed', message });
      return retry(message);
    }
  }

  async #converge(object: ObjectOf<K>, pass: KitPass): Promise<Outcome> {
    const { finalize, resyncMs = DEFAULT_RESYNC_MS } = this.behaviour;
    // Before anything is made, so that no deletion can leave that behind.
    if (finalize && !object.metadata.finalizers?.includes(this.#finalizer))
      await pass.updateFinalizers(object, { add: [this.#finalizer] });
    const result = await this.behaviour.reconcile(object, pass.contextFor(object));
    await this.#report(object, pass, result);
    return again(result.againMs ?? (result.phase === 'reconciling' ? POLL_MS : resyncMs));
  }

  async #finalize(object: ObjectOf<K>, pass: KitPass): Promise<Outcome> {
    await this.behaviour.finalize?.(object, pass.contextFor(object));
    await pass.updateFinalizers(object, { remove: [this.#finalizer] });
    return done;
  }

  #report(
    object: KedgeObject,
    pass: KitPass,
    { phase = 'ready', reason, message, status }: Result<unknown>,
  ): Promise<void> {
    const report = {
      phase: PHASES[phase],
      reason: reason ?? REASONS[phase],
      message,
      observedGeneration: object.metadata.generation,
    };
    return pass.writeStatus(object, JSON.parse(JSON.stringify(status ?? object.status ?? {})), report);
  }
}
