import type { Logger } from 'pino';
import type { MembershipSpec } from '../../../crds/membership.js';
import type { ClusterEvalContext } from '../../config/cluster-eval-context.js';
import { clusterKeywords } from '../../config/keywords/settings.js';
import { parseKeywords } from '../../config/language/keyword.js';
import { KedgeError, messageOf, StoreUnavailable } from '../../errors.js';
import { monotonicNow, sleep } from '../../util/time.js';
import type { ClusterNode } from '../cluster-node.js';
import { ETCD_START_MS, untilAnswering } from '../etcd/etcd-process.js';
import { NO_DEVICE, type Stonith, stonithBackoffMs } from '../fencing/stonith.js';
import { majorityOf, memberOf, withConfirmedDown, withMember } from '../membership/members.js';
import { changeMembership } from '../membership/store.js';
import { PeerSilence } from './peer-silence.js';
import { nextPairStep, type PairStep, partnerOf } from './two-nodes.js';

const POLL_MS = 50;
const BY_HAND = 'once it is surely off, run `kedge cluster recover` here';

const refuse = (message: string): KedgeError => new KedgeError('precondition', message);

/** A member's ways to make sure of the others. */
export interface Fencing {
  stonith: Stonith;
  quorumRecovery: QuorumRecovery;
}

interface QuorumRecoverySetting {
  cluster: ClusterNode;
  stonith: Stonith;
  /** Absent until the daemon has read the store. */
  evalContext(): ClusterEvalContext | undefined;
  log: Logger;
}

/** The latest attempt to go on without the partner, during its present silence. */
interface Failure {
  count: number;
  message: string;
  silentMs: number;
}

/** Lets a node go on when too few voters are left to evict the lost: by itself in a pair, else by command. */
export class QuorumRecovery {
  /** Why nothing moves, or what is being done about it. */
  note: string | undefined;
  readonly #peerSilence = new PeerSilence();
  readonly #self: string;
  /** The partner, once `PairFacts.hasMet` holds for it. */
  #met: string | undefined;
  #failure: Failure | undefined;
  /** Calls off the stonith that this node has begun by itself. */
  #reprieve: AbortController | undefined;
  #isBusy = false;

  constructor(private readonly setting: QuorumRecoverySetting) {
    const { cluster } = setting;
    this.#self = cluster.identity.node;
    cluster.guard.statuses.add((status) => {
      this.#peerSilence.take(status, cluster.membership, monotonicNow());
      // Once a split has healed, a stonith that is still under way could only meet the partner's own.
      if (this.#peerSilence.isHeard(this.partner ?? '')) this.#reprieve?.abort(refuse('it is heard again'));
      if (!this.#isBusy) this.#watchPartner();
    });
  }

  get partner(): string | undefined {
    return partnerOf(this.setting.cluster.membership, this.#self);
  }

  /** Powers the partner off and goes on without it. Gives the name of the device. */
  async fencePartner(partner: string, by?: string, reprieve?: AbortSignal): Promise<string> {
    const { cluster, stonith } = this.setting;
    if (stonith.devices(partner).length === 0) throw refuse(NO_DEVICE);
    return this.#exclusively(async () => {
      let device = '';
      await this.#goOnWithout([partner], async () => {
        device = await stonith.powerOff(partner, cluster.store.connection.closed, reprieve);
      });
      stonith.record(partner, 'Stonith', `${this.#self} fenced it through ${device}, and went on alone.`, by);
      return device;
    });
  }

  /** On an operator's word that the nodes which are not heard are off. Gives their names. */
  async recover(by: string, signal: AbortSignal): Promise<string[]> {
    const { cluster, stonith } = this.setting;
    const others = Object.keys(cluster.membership.members).filter((node) => node !== this.#self);
    const isKnown = (node: string): boolean =>
      this.#peerSilence.isHeard(node) ||
      this.#peerSilence.silentMs(node) >= cluster.membership.terms.deadtimeMs;
    while (!others.every(isKnown)) await sleep(POLL_MS, signal);
    await this.#assertRecoverable();
    const down = others.filter((node) => !this.#peerSilence.isHeard(node));
    await this.#exclusively(() => this.#goOnWithout(down));
    stonith.record(
      this.#self,
      'Recovered',
      `It went on without ${down.join(' and ') || 'the other voters'}.`,
      by,
    );
    return down;
  }

  async #assertRecoverable(): Promise<void> {
    const { membership, identity, store } = this.setting.cluster;
    const { partner } = this;
    const hasStore = await this.#hasStore();
    if (store.connection.refusal) throw store.connection.refusal;
    if (identity.etcd && !hasStore)
      throw refuse('the etcd is not one that Kedge runs; bring it back by its own means');
    if (hasStore && !(identity.etcd && partner && !this.#peerSilence.isHeard(partner)))
      throw refuse(
        'the cluster has its quorum, so there is nothing to recover; for a lost node see `kedge node confirm-down`',
      );
    if (!membership.terms.voters.includes(this.#self))
      throw refuse(`this node is no voter; recover on one of ${membership.terms.voters.join(', ')}`);
    const heard = membership.terms.voters.filter((node) => this.#peerSilence.isHeard(node));
    if (heard.length >= majorityOf(membership.terms.voters.length))
      throw refuse(
        `${heard.join(' and ')} are up and can have a quorum without this node; look at etcd's log there`,
      );
  }

  #hasStore(): Promise<boolean> {
    return this.setting.cluster.store.revision().then(
      () => true,
      (error: unknown) => (error instanceof StoreUnavailable ? false : Promise.reject(error)),
    );
  }

  #watchPartner(): void {
    const { partner } = this;
    this.note = undefined;
    if (!partner) return;
    if (this.#peerSilence.isHeard(partner)) this.#meet(partner);
    const step = this.#nextStep(partner);
    const failure = this.#failure;
    if (step.type === 'none') return;
    if (step.type === 'stuck')
      this.note = `${partner} is silent, and nothing moves, as ${step.why}; ${BY_HAND}`;
    else if (failure)
      this.note = `${partner} is silent, and nothing moves, as its stonith fails and is tried again (${failure.message}); ${BY_HAND}`;
    else if (step.type === 'wait') this.note = `${partner} is silent; this node waits, as ${step.why}`;
    else this.note = `${partner} is silent, and this node is going on without it`;
    const isRested =
      !failure || this.#peerSilence.silentMs(partner) >= failure.silentMs + stonithBackoffMs(failure.count);
    if (step.type === 'stonith' || (step.type === 'go on alone' && isRested))
      void this.#takeOver(partner, step);
  }

  #meet(partner: string): void {
    const { cluster, evalContext } = this.setting;
    const member = memberOf(cluster.membership, partner);
    if (evalContext() && !member?.absence) this.#met = partner;
    this.#failure = undefined;
    if (member?.isBeingFenced) this.#exclusively(() => this.#bar(partner, undefined)).catch(() => {});
  }

  #nextStep(partner: string): PairStep {
    const { cluster, stonith } = this.setting;
    const silentMs = this.#peerSilence.silentMs(partner);
    if (silentMs < cluster.membership.terms.deadtimeMs) return { type: 'none' };
    const settings = this.setting.evalContext()?.as('').section('cluster') ?? {};
    return nextPairStep({
      membership: cluster.membership,
      self: this.#self,
      silentMs,
      hasMet: this.#met === partner,
      hasDevice: stonith.devices(partner).length > 0,
      delayMs: parseKeywords(clusterKeywords, settings).stonith_delay,
      failedAtMs: this.#failure?.silentMs,
    });
  }

  async #takeOver(partner: string, step: PairStep): Promise<void> {
    const { cluster, stonith, log } = this.setting;
    const reprieve = new AbortController();
    this.#reprieve = reprieve;
    try {
      // While it is only becoming a voter, or ceasing to be one, this node may have a quorum by itself.
      const isVoter = cluster.membership.terms.voters.includes(partner);
      if (!isVoter && (await this.#exclusively(() => this.#hasStore()))) return;
      if (step.type === 'stonith') return void (await this.fencePartner(partner, undefined, reprieve.signal));
      await this.#exclusively(() => this.#goOnWithout([]));
      stonith.record(this.#self, 'Recovered', `It went on without ${partner}, which is out.`);
    } catch (error) {
      if (error === reprieve.signal.reason)
        return log.warn(`the stonith of ${partner} is called off, as ${messageOf(error)}`);
      this.#failure = {
        count: (this.#failure?.count ?? 0) + 1,
        message: messageOf(error),
        silentMs: this.#peerSilence.silentMs(partner),
      };
      log.error(`cannot go on without ${partner}: ${messageOf(error)}`);
    }
  }

  /** `powerOff` is absent where the nodes are known to be off. */
  async #goOnWithout(down: string[], powerOff = async (): Promise<void> => {}): Promise<void> {
    const { cluster } = this.setting;
    if (cluster.identity.etcd) {
      const { membership } = cluster;
      for (const node of down) await this.#bar(node, true);
      await powerOff();
      await changeMembership(cluster.store, (latest) => this.#asSurvivor(latest, down, membership));
    } else {
      await cluster.ownEtcd.recover(() => powerOff().then(() => down));
      await untilAnswering(cluster.store, ETCD_START_MS, () => true);
    }
    [this.#met, this.#failure] = [undefined, undefined];
  }

  #asSurvivor(latest: MembershipSpec, down: readonly string[], before: MembershipSpec): MembershipSpec {
    const confirm = (membership: MembershipSpec, node: string): MembershipSpec =>
      withConfirmedDown(membership, node, memberOf(before, node)?.epoch, this.#self);
    return withMember(down.reduce(confirm, latest), this.#self, { isBeingFenced: undefined });
  }

  async #bar(node: string, isBeingFenced: true | undefined): Promise<void> {
    await changeMembership(this.setting.cluster.store, (membership) =>
      memberOf(membership, node) ? withMember(membership, node, { isBeingFenced }) : membership,
    );
  }

  async #exclusively<T>(work: () => Promise<T>): Promise<T> {
    if (this.#isBusy)
      throw refuse('a stonith or a recovery is under way on this node; try again in a moment');
    this.#isBusy = true;
    try {
      return await work();
    } finally {
      this.#isBusy = false;
    }
  }
}
