import { type Instance, instanceKind } from '../../crds/instance.js';
import { type Member, type MembershipSpec, membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { serviceKind } from '../../crds/service.js';
import { NO_DEVICE, type Stonith, stonithBackoffMs } from '../../src/cluster/fencing/stonith.js';
import { isWorking, memberOf, withConfirmedDown, withMember } from '../../src/cluster/membership/members.js';
import { changeMembership, MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import { messageOf } from '../../src/errors.js';
import type { WriteServices } from '../../src/operations/context.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS } from '../../src/runtime/eval-context-reader.js';
import { objectKey } from '../../src/store/objects.js';
import { monotonicNow } from '../../src/util/time.js';
import { needsProofOfDeath } from '../service/scheduling/candidates.js';

/** The kernel feeds a watchdog once more when a frozen guard is killed, which can double its time. */
const WATCHDOG_TIMES = 2;

/** An evicted node that keeps a service from moving until it is known to be off. */
interface Victim {
  node: string;
  member: Member;
  membership: MembershipSpec;
}

/**
 * Gets proof that an evicted node runs nothing, where a takeover needs it: a stonith, or its watchdog's time.
 * It runs on every node, and those that have a device take turns, as one may not reach it.
 */
export class FencingController implements Controller {
  readonly name = 'fencing';
  readonly kind = nodeKind;
  readonly reads = [membershipKind, serviceKind, ...EVAL_CONTEXT_KINDS];
  readonly writes = [];
  readonly passTimeoutMs = 3_600_000;
  /** For each victim, when this node first saw its eviction, and its latest failed stonith. */
  readonly #seen = new Map<
    string,
    { epoch: number; evictedAt: number; failures: number; failedAt: number }
  >();
  /** The instances that have a claim, by their node's key and their own. */
  readonly #claimed = new Map<string, Map<string, Instance>>();
  #unsubscribe = (): void => {};

  constructor(
    private readonly self: string,
    private readonly services: Pick<WriteServices, 'store' | 'mirror'>,
    private readonly stonith: Stonith,
  ) {}

  /** A pass that listed the instances would run again at every change of any of them. */
  start(wake: (key: string) => void): void {
    const { mirror } = this.services;
    const note = (instance: Instance, isClaimed: boolean): string => {
      const key = objectKey({ name: instance.spec.node });
      const claimed = this.#claimed.get(key) ?? new Map<string, Instance>();
      if (isClaimed) claimed.set(objectKey(instance.metadata), instance);
      else claimed.delete(objectKey(instance.metadata));
      if (claimed.size > 0) this.#claimed.set(key, claimed);
      else this.#claimed.delete(key);
      return key;
    };
    for (const instance of mirror.list(instanceKind)) note(instance, instance.spec.claim !== undefined);
    this.#unsubscribe = mirror.subscribe(({ kind, before, after }) => {
      if (kind !== instanceKind.name) return;
      const instance = (after ?? before) as Instance;
      const key = note(instance, after !== undefined && instance.spec.claim !== undefined);
      const membership = mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec;
      if (memberOf(membership, instance.spec.node)?.absence === 'evicted') wake(key);
    });
  }

  stop(): void {
    this.#unsubscribe();
    this.#claimed.clear();
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const victim = this.#victimAt(key, pass);
    if (!victim) {
      this.#seen.delete(key);
      return done;
    }
    const { member, membership, node } = victim;
    const { watchdogInMs, retryInMs } = this.#timesOf(key, member);
    if (watchdogInMs <= 0) {
      await this.#amend(victim, { hasWatchdogRunOut: true });
      return done;
    }
    const able = Object.keys(membership.members).filter(
      (by) => isWorking(memberOf(membership, by)) && this.stonith.devices(node, pass, by).length > 0,
    );
    const failures = member.stonith?.failures ?? 0;
    const isOurTurn = able[failures % able.length] === this.self;
    if (isOurTurn && retryInMs <= 0) await this.#attempt(victim, pass);
    else if (able.length === 0 && watchdogInMs === Number.POSITIVE_INFINITY)
      await this.#amend(victim, { stonith: { failures: 0, obstacle: NO_DEVICE } });
    return again(Math.min(watchdogInMs, isOurTurn && retryInMs > 0 ? retryInMs : stonithBackoffMs(failures)));
  }

  #victimAt(key: string, pass: Pass): Victim | undefined {
    const node = pass.get(nodeKind, key)?.metadata.name ?? '';
    const membership = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    const member = memberOf(membership, node);
    if (!membership || member?.absence !== 'evicted' || member.isConfirmedDown) return undefined;
    const blocks = [...(this.#claimed.get(key)?.values() ?? [])].some((instance) =>
      needsProofOfDeath(instance, member),
    );
    return blocks && isWorking(memberOf(membership, this.self)) ? { node, member, membership } : undefined;
  }

  #timesOf(key: string, member: Member): { watchdogInMs: number; retryInMs: number } {
    const now = monotonicNow();
    const { epoch, watchdogMs, hasWatchdogRunOut, stonith: { failures = 0 } = {} } = member;
    let seen = this.#seen.get(key);
    if (seen?.epoch !== epoch) seen = { epoch, evictedAt: now, failures, failedAt: now };
    if (seen.failures !== failures) seen = { ...seen, failures, failedAt: now };
    this.#seen.set(key, seen);
    const watchdogAt =
      watchdogMs && !hasWatchdogRunOut
        ? seen.evictedAt + WATCHDOG_TIMES * watchdogMs
        : Number.POSITIVE_INFINITY;
    return {
      watchdogInMs: watchdogAt - now,
      retryInMs: failures && seen.failedAt + stonithBackoffMs(failures) - now,
    };
  }

  async #attempt(victim: Victim, pass: Pass): Promise<void> {
    const { node, member } = victim;
    // A device may answer only when the network heals, by when the node is in again and may have services.
    const returned = new AbortController();
    pass.onInputChange(() => {
      const latest = memberOf(pass.get(membershipKind, MEMBERSHIP_KEY)?.spec, node);
      if (latest?.epoch !== member.epoch) returned.abort();
    });
    let device: string;
    try {
      device = await this.stonith.powerOff(node, pass.signal, returned.signal);
    } catch (error) {
      pass.signal.throwIfAborted();
      if (returned.signal.aborted) return;
      const obstacle = `its stonith from ${this.self} failed, and is tried again (${messageOf(error)})`;
      if (!member.stonith?.failures)
        this.stonith.record(node, 'StonithFailed', `${this.self} could not fence it: ${messageOf(error)}.`);
      await this.#amend(victim, { stonith: { failures: (member.stonith?.failures ?? 0) + 1, obstacle } });
      return;
    }
    await this.#change((membership) => withConfirmedDown(membership, node, member.epoch, this.self));
    this.stonith.record(node, 'Stonith', `${this.self} fenced it through ${device}.`);
  }

  /** Does nothing if the node has come back meanwhile. */
  #amend({ node, member }: Victim, change: Partial<Member>): Promise<void> {
    return this.#change((membership) =>
      memberOf(membership, node)?.epoch === member.epoch ? withMember(membership, node, change) : membership,
    );
  }

  /** Not by the pass, whose write would be lost to any other change of the membership, and the stonith done again. */
  async #change(change: (membership: MembershipSpec) => MembershipSpec): Promise<void> {
    const { store, mirror } = this.services;
    const { metadata } = await changeMembership(store, change);
    await mirror.reached(Number(metadata.resourceVersion));
  }
}
