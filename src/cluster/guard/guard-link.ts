import { rmSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { dirname, join } from 'node:path';
import type { Logger } from 'pino';
import type { Member, MembershipSpec } from '../../../crds/membership.js';
import { messageOf } from '../../errors.js';
import { Companion } from '../../host/companion.js';
import type { Host } from '../../host/host.js';
import { buildOf, companionProgram } from '../../host/process/programs.js';
import { replaceFile } from '../../host/system/files.js';
import { shortSocketPath } from '../../host/system/paths.js';
import { identityOf, isStopped, type ProcessIdentity, readProcess } from '../../host/system/procfs.js';
import { serializeState } from '../../host/system/state-file.js';
import { Listeners } from '../../util/listeners.js';
import { monotonicNow, settlesWithin } from '../../util/time.js';
import { carryOutFencePlans, readFencePlans } from '../fencing/fence-plans.js';
import type { Identity } from '../membership/identity.js';
import type { Lease } from '../membership/lease.js';
import { marginMs } from '../membership/members.js';
import {
  type BeatHeard,
  type DaemonMessage,
  type GuardMessage,
  type GuardStatus,
  guardSocket,
  type Ping,
  pingFile,
  receive,
  send,
} from './protocol.js';

const TICK_MS = 100;
/** How long a new guard has to speak. */
const START_MS = 10_000;
/** Between the starts of a guard that keeps dying. */
const RESTART_MS = 300;
const RETIRE_MS = 2000;

interface LinkSetting {
  host: Host;
  identity: Identity;
  /** The path of the `kedge` program, and its arguments for starting another daemon like this one. */
  program: string;
  restartArguments: string[];
  state(): {
    membership: MembershipSpec;
    member: Member | undefined;
    rosterRevision: number;
    isReady: boolean;
  };
  log: Logger;
}

const liveLinks = ({ peers }: GuardStatus): number =>
  Object.values(peers).flatMap(({ links }) => Object.values(links).filter(({ rx }) => rx)).length;

/** The daemon's end of the socket. It replaces a guard that has died or is frozen, and fences if none does. */
export class GuardLink implements Lease {
  readonly statuses = new Listeners<GuardStatus>();
  readonly beats = new Listeners<BeatHeard>();
  readonly changes = new Listeners<void>();
  readonly reunions = new Listeners<void>();
  status: GuardStatus | undefined;
  isFenced = false;
  readonly #guard: Companion;
  readonly #program: string;
  readonly #build: string;
  readonly #socketPath: string;
  readonly #process = identityOf(readProcess(process.pid) as ProcessIdentity);
  readonly #timer = setInterval(() => this.#tick(), TICK_MS);
  #socket: Socket | undefined;
  /** Added up from this process's own ticks, so that its being busy is not held against the guard. */
  #silentMs = 0;
  /** The same, but the start of another guard does not reset it, as one that keeps dying fences nothing. */
  #unheardMs = 0;
  #startedAt = Number.NEGATIVE_INFINITY;
  #isStarting = false;
  #pingedAt = 0;
  #isClosed = false;
  #wasBarred = false;

  constructor(private readonly setting: LinkSetting) {
    const { paths, logs } = setting.host;
    this.#guard = new Companion(paths, 'guard', logs.file(join(paths.logs, 'guard.log')));
    logs.keepRotated(this.#guard.log);
    this.#program = companionProgram(setting.program, 'guard');
    this.#build = buildOf(this.#program);
    this.#socketPath = shortSocketPath(guardSocket(paths));
    try {
      replaceFile(pingFile(paths), serializeState(this.#pingNow()));
    } catch (error) {
      setting.log.warn(`cannot leave word for a new guard: ${messageOf(error)}`);
    }
    this.#tick();
  }

  get pid(): number | undefined {
    return this.#guard.pid;
  }

  /** One of two voters acks itself, so its guard gives a lease before it has read that the node is out. */
  get #isBarred(): boolean {
    const { member } = this.setting.state();
    return Boolean(member?.absence || member?.isBeingFenced);
  }

  get #isOverdue(): boolean {
    return this.isInDoubt && this.#unheardMs > 2 * TICK_MS;
  }

  get isEvicted(): boolean {
    return this.setting.state().member?.absence === 'evicted';
  }

  get marginMs(): number {
    return marginMs(this.setting.state().membership.terms);
  }

  get isInDoubt(): boolean {
    return (
      !this.isFenced &&
      !this.#isClosed &&
      monotonicNow() >= (this.status?.fenceAt ?? Number.POSITIVE_INFINITY)
    );
  }

  covers(epoch: number): boolean {
    const { leaseUntil = 0, firstEpoch = 0 } = this.status ?? {};
    return !this.isFenced && !this.#isBarred && epoch >= firstEpoch && monotonicNow() < leaseUntil;
  }

  ping(): void {
    this.#pingedAt = monotonicNow();
    this.tell(this.#pingNow());
  }

  tell(message: DaemonMessage): void {
    send(this.#socket, message);
  }

  /** Leaves the guard running, and tells it not to start another daemon. */
  async close(): Promise<void> {
    if (this.#isClosed) return;
    this.#isClosed = true;
    clearInterval(this.#timer);
    rmSync(pingFile(this.setting.host.paths), { force: true });
    this.tell({ type: 'goodbye' });
    const socket = this.#socket;
    if (socket?.writable) await new Promise<void>((resolve) => socket.end(resolve));
  }

  async stopGuard(): Promise<void> {
    await this.close();
    const socket = connect(this.#socketPath)
      .on('error', () => {})
      .resume();
    send(socket, { type: 'retire' });
    await settlesWithin(new Promise((resolve) => socket.on('close', resolve)), RETIRE_MS);
    socket.destroy();
    await this.#guard.stop(0);
  }

  #pingNow(): Ping {
    const { rosterRevision, isReady } = this.setting.state();
    const restart = [this.setting.program, ...this.setting.restartArguments];
    return {
      type: 'ping',
      process: this.#process,
      restart,
      isReady,
      rosterRevision,
      wantsBeats: this.beats.hasAny,
    };
  }

  #tick(): void {
    const { membership } = this.setting.state();
    this.#silentMs += TICK_MS;
    this.#unheardMs += TICK_MS;
    // Timers run before sockets are read, and a daemon that was held up has renewals waiting in its socket.
    if (this.#isOverdue) setImmediate(() => this.#isOverdue && this.#fenceInItsPlace());
    const patienceMs = this.#isStarting
      ? START_MS
      : Math.max(marginMs(membership.terms) * 0.8, 3 * membership.keepaliveMs);
    if (this.#silentMs > patienceMs) this.#replace('it is silent');
    else if (this.#silentMs > membership.keepaliveMs && isStopped(this.#guard.pid ?? 0))
      this.#replace('it has been stopped');
    if (!this.#socket) this.#connect();
    else if (monotonicNow() - this.#pingedAt >= membership.keepaliveMs) this.ping();
  }

  #connect(): void {
    if (this.#isClosed) return;
    if (!this.#guard.pid) this.#start();
    const socket = connect(this.#socketPath);
    this.#socket = socket;
    receive<GuardMessage>(socket, (message) =>
      message.type === 'beat' ? this.beats.call(message) : this.#take(message),
    );
    socket.on('close', () => {
      this.#socket = undefined;
      // A guard that has just died is replaced without waiting for a tick.
      if (socket.bytesRead > 0) this.#connect();
    });
    this.ping();
  }

  #start(): void {
    if (monotonicNow() - this.#startedAt < RESTART_MS) return;
    [this.#startedAt, this.#silentMs, this.#isStarting] = [monotonicNow(), 0, true];
    const { paths } = this.setting.host;
    const inherited = this.status ? [String(this.status.fenceAt)] : [];
    const env: Record<string, string> = process.env.KEDGE_ROOT ? { KEDGE_ROOT: dirname(paths.var) } : {};
    try {
      this.#guard.start({
        argv: [process.execPath, '--max-semi-space-size=1', this.#program, ...inherited],
        env,
      });
    } catch (error) {
      this.setting.log.error(`cannot start the guard: ${messageOf(error)}`);
    }
  }

  #replace(why: string): void {
    if (this.#guard.pid) this.setting.log.warn(`replacing the guard, as ${why}`);
    this.#silentMs = 0;
    void this.#guard.stop(0).then(() => this.#isClosed || this.#guard.pid || this.#start());
  }

  #take(message: GuardStatus): void {
    if (this.#isClosed) return;
    const hadLease = this.covers(message.firstEpoch) && !this.#wasBarred;
    this.#wasBarred = this.#isBarred;
    const wasFenced = this.isFenced;
    const isReunion =
      this.status &&
      (liveLinks(message) > liveLinks(this.status) || message.rosterRevision !== this.status.rosterRevision);
    [this.status, this.#silentMs, this.#unheardMs, this.#isStarting] = [message, 0, 0, false];
    this.isFenced = message.isFenced || (wasFenced && message.leaseUntil === 0);
    if (this.isFenced !== wasFenced || hadLease !== this.covers(message.firstEpoch)) this.changes.call();
    if (isReunion) this.reunions.call();
    this.statuses.call(message);
    // Only a guard that this daemon did not start can be of another build, unless the upgrade is still to come.
    if (message.build !== this.#build && !Number.isFinite(this.#startedAt))
      this.#replace('Kedge has been upgraded');
  }

  #fenceInItsPlace(): void {
    const {
      host: { paths },
      identity,
      log,
    } = this.setting;
    log.warn('the lease has ended and the guard is silent, so the daemon takes the exclusive instances down');
    this.isFenced = true;
    this.changes.call();
    carryOutFencePlans(readFencePlans(paths), { paths, identity, marginMs: this.marginMs }).catch(
      (error: unknown) => log.error(`cannot take everything down: ${messageOf(error)}`),
    );
  }
}
