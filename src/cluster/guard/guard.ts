import { realpathSync } from 'node:fs';
import type { Logger } from 'pino';
import { messageOf } from '../../errors.js';
import type { ExchangeRequest as Beat } from '../../gen/kedge/peer/v1/beat_service.js';
import { Processes } from '../../host/process/processes.js';
import { type HostLoad, readLoad } from '../../host/system/load.js';
import type { Paths } from '../../host/system/paths.js';
import { mapValues } from '../../util/records.js';
import { after, monotonicNow } from '../../util/time.js';
import { GuardStore } from '../etcd/member-store.js';
import { carryOutFencePlans, readFencePlans } from '../fencing/fence-plans.js';
import { type Identity, readMemory } from '../membership/identity.js';
import { Liveness, type LocalFacts } from '../membership/liveness.js';
import { marginMs } from '../membership/members.js';
import { tlsDigestOf } from '../pki/bundle.js';
import { DaemonWatch } from './daemon-watch.js';
import { Links } from './links.js';
import { MembershipSync } from './membership-sync.js';
import type { DaemonMessage } from './protocol.js';
import { Watchdog } from './watchdog.js';

export interface GuardOptions {
  paths: Paths;
  identity: Identity;
  build: string;
  /** When the lease of the guard before this one ends, if the daemon knows. */
  inheritedFenceAt: number | undefined;
  log: Logger;
}

/** Beats, votes, and takes this node's exclusive instances down when its lease ends. */
export class Guard {
  readonly #liveness: Liveness;
  readonly #links: Links;
  readonly #daemon: DaemonWatch;
  readonly #sync: MembershipSync;
  readonly #watchdog: Watchdog;
  readonly #loads = new Map<string, HostLoad>();
  readonly #firstFenceAt: number;
  /** `done` lasts until there is a lease again. */
  #fence: 'armed' | 'under way' | 'done' = 'armed';
  #reported = { leaseUntil: 0, at: 0 };
  #cancelAlarm = (): void => {};

  constructor(private readonly options: GuardOptions) {
    const { paths, identity, inheritedFenceAt, log } = options;
    const memory = readMemory(paths);
    const liveness = new Liveness(identity.node, memory, monotonicNow());
    this.#liveness = liveness;
    // With no guard before it, nothing protected what runs anyway. It is given the time to be acked.
    this.#firstFenceAt = inheritedFenceAt ?? monotonicNow() + 2 * marginMs(memory.membership.terms);
    this.#watchdog = new Watchdog(paths, new Processes(realpathSync(paths.var)), log);
    this.#daemon = new DaemonWatch(paths, (message, isFirst) => this.#onDaemonMessage(message, isFirst), log);
    this.#links = new Links(
      identity,
      {
        onBeat: (node, link, beat) => this.#onBeat(node, link, beat),
        onAnswer: (node, answer) => {
          liveness.takeAnswer(node, answer);
          this.#enforce();
          if (liveness.isOut) this.#sync.check();
        },
      },
      log,
    );
    const store = new GuardStore(paths, identity, () => liveness.membership);
    const facts = (): LocalFacts => this.#facts();
    this.#sync = new MembershipSync(
      { paths, store, liveness, facts, log, onLearned: () => this.#beat() },
      memory,
    );
  }

  run(): Promise<never> {
    const round = (): void => {
      const { keepaliveMs, terms } = this.#liveness.membership;
      setTimeout(round, keepaliveMs);
      this.#daemon.tick(keepaliveMs, terms.deadtimeMs);
      this.#beat();
      this.#judge();
      this.#tendWatchdog();
      if (monotonicNow() - this.#reported.at > keepaliveMs * 1.2) this.#report();
    };
    round();
    return this.#sync.run();
  }

  get #fenceAt(): number {
    return this.#liveness.isOut ? 0 : Math.max(this.#liveness.leaseUntil, this.#firstFenceAt);
  }

  #facts(): LocalFacts {
    const { isOut, membership, member } = this.#liveness;
    return {
      isDaemonDown: this.#daemon.isDown(membership.terms.deadtimeMs) ?? member?.isDaemonDown ?? false,
      isClear: isOut && this.#fence === 'done' && this.#holdsNothing(),
      watchdog: this.#watchdog.factsFor(member),
    };
  }

  #holdsNothing(): boolean {
    return readFencePlans(this.options.paths).length === 0;
  }

  #tendWatchdog(): void {
    const { member, leaseUntil } = this.#liveness;
    this.#watchdog.tend({
      member,
      mayRun: this.#fence === 'armed' && monotonicNow() < leaseUntil,
      isClear: () => this.#fence === 'done' && this.#holdsNothing(),
    });
  }

  #beat(): void {
    const sentAt = monotonicNow();
    const epoch = this.#liveness.beat(sentAt);
    this.#links.send(this.#liveness.membership, {
      epoch,
      sentAt,
      rosterRevision: this.#sync.revision,
      ...readLoad(),
    });
    this.#enforce();
  }

  /** Also at the very moment that a promise or the lease ends, as a failover waits for both. */
  #judge(): void {
    const now = monotonicNow();
    this.#liveness.tick(now);
    this.#enforce();
    this.#sync.check();
    const next = Math.min(...[this.#liveness.nextRefusalAfter(now), this.#fenceAt].filter((at) => at > now));
    this.#cancelAlarm();
    if (next - now < this.#liveness.membership.keepaliveMs)
      this.#cancelAlarm = after(next - now, () => this.#judge());
  }

  #onBeat(node: string, link: string, { epoch, sentAt, rosterRevision, load, score }: Beat): boolean {
    this.#loads.set(node, { load, score });
    this.#sync.check(rosterRevision);
    if (this.#daemon.wantsBeats) this.#daemon.send({ type: 'beat', node, link, epoch, sentAt });
    return this.#liveness.answer(node, epoch, monotonicNow());
  }

  #onDaemonMessage(message: DaemonMessage, isFirst: boolean): void {
    if (message.type === 'step-out' && this.#holdsNothing()) this.#liveness.stepOut();
    if (message.type === 'retire' && this.#holdsNothing()) {
      this.#watchdog.disarm();
      process.exit(0);
    }
    this.#enforce();
    if (message.type === 'ping') this.#sync.check(message.rosterRevision);
    this.#sync.check();
    if (isFirst) this.#report();
  }

  #enforce(): void {
    const now = monotonicNow();
    const { leaseUntil } = this.#liveness;
    if (this.#fence === 'done' && now < leaseUntil) {
      this.#fence = 'armed';
      this.options.log.info('this node may run exclusive instances');
    }
    if (this.#fence === 'armed' && now >= this.#fenceAt) void this.#takeDown();
    else if (this.#fence === 'armed' && leaseUntil > this.#reported.leaseUntil) this.#report();
  }

  /**
   * The daemon records a start before it checks the lease. So a start that the ledgers do not show will
   * not happen, and one that they show is stopped for certain only by the end of the daemon.
   */
  async #takeDown(): Promise<void> {
    const { paths, identity, log } = this.options;
    const margin = marginMs(this.#liveness.membership.terms);
    this.#fence = 'under way';
    this.#report();
    let fencePlans = readFencePlans(paths);
    const isSilent = this.#daemon.silentMs > margin;
    if (fencePlans.some(({ isStarting }) => isStarting || isSilent)) {
      this.#daemon.kill('it might yet start an exclusive instance');
      fencePlans = readFencePlans(paths);
    }
    await carryOutFencePlans(fencePlans, { paths, identity, marginMs: margin }).catch((error: unknown) =>
      log.error(`cannot take everything down: ${messageOf(error)}`),
    );
    log.warn(
      { instances: fencePlans.length },
      'this node has no right to run exclusive instances, and has taken them down',
    );
    this.#fence = 'done';
    this.#judge();
  }

  #report(): void {
    const now = monotonicNow();
    const { membership, member } = this.#liveness;
    const isFenced = this.#fence !== 'armed';
    const mayStart = !isFenced && this.#watchdog.isAsPromised(member);
    const leaseUntil = mayStart ? Math.max(this.#liveness.leaseUntil, 0) : 0;
    this.#reported = { leaseUntil, at: now };
    this.#daemon.send({
      type: 'status',
      build: this.options.build,
      firstEpoch: member?.firstEpoch ?? 0,
      leaseUntil,
      fenceAt: isFenced ? 0 : this.#fenceAt,
      isFenced,
      rosterRevision: this.#sync.revision,
      tlsDigest: tlsDigestOf(this.options.identity),
      peers: mapValues(this.#links.states(membership, now), (links, node) => ({
        links,
        ...this.#loads.get(node),
      })),
    });
  }
}
