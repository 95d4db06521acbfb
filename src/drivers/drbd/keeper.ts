import { rmSync } from 'node:fs';
import PQueue from 'p-queue';
import { type DrbdRecord, type DrbdReport, type DrbdResource, hasCopy } from '../../../crds/drbd-resource.js';
import { messageOf } from '../../errors.js';
import { attributeFile, blockDevice, sizeOf } from '../../host/storage/block-devices.js';
import { ask } from '../../host/storage/tools.js';
import { Notifier } from '../../util/notifier.js';
import { sameJson } from '../../util/records.js';
import { monotonicNow, withDeadline } from '../../util/time.js';
import { untilNoConflict } from '../peer-access.js';
import { prepareDisk } from './own-disk.js';
import { mayResume, peerOf, withObserved, withOwnCopy, withReplacement } from './rules.js';
import type { DrbdEvent, DrbdState } from './state.js';
import {
  attach,
  type Drbd,
  drbdadm,
  followEvents,
  generationOf,
  peersOf,
  permitFile,
  readState,
  writeConfiguration,
} from './tools.js';

/** DRBD's events tell of nearly everything, but not of a resync's progress, nor of what changes in the store. */
const AT_REST_MS = 20_000;
const IN_TROUBLE_MS = 2000;
const SUSPENDED_MS = 200;
/** Between tries to join copies that DRBD has refused to join, and to attach a disk that has failed again. */
const RETRY_MS = 10_000;
const ROUND_LIMIT_MS = 120_000;

const isBeingFenced = (drbd: Drbd): boolean => peersOf(drbd).isStarted() && !peersOf(drbd).isOwner();

/**
 * Whether the copy is to be overwritten if the two differ. Without an operator's word, it is only if all that it
 * has to itself is what a fence let through: writes that nobody was told had succeeded.
 */
async function givesWay(drbd: Drbd, { discards, superseded }: DrbdRecord): Promise<boolean> {
  const { node } = peersOf(drbd);
  const fenced = drbd.provisionMemo.get()?.fencedGeneration;
  return (
    discards === node ||
    (superseded === node && fenced !== undefined && fenced === (await generationOf(drbd)))
  );
}

/**
 * Keeps one node's copy attached and connected, and the record true. It works beside the passes, as one of those
 * may be waiting for the very write that DRBD holds back.
 */
export class CopyKeeper {
  readonly rounds = new Notifier();
  readonly #ending = new AbortController();
  readonly #woken = new Notifier();
  readonly #turns = new PQueue({ concurrency: 1 });
  readonly #stopWatchingSize: () => void;
  #stopEvents: (() => void) | undefined;
  #isWoken = false;
  #state: DrbdState | undefined;
  #fault: string | undefined;
  #refusal: 'split brain' | 'refused' | undefined;
  /** When this last told DRBD to connect, if that has not come about. */
  #connectingSince: number | undefined;
  #attachedAt = Number.NEGATIVE_INFINITY;
  /** The configuration that DRBD has been given. */
  #applied: string | undefined;

  constructor(
    private drbd: Drbd,
    private readonly disk: string,
    private readonly onChange: () => void,
  ) {
    const device = blockDevice(disk);
    this.#stopWatchingSize = device
      ? drbd.host.tables.watch(attributeFile(device, 'size'), () => this.wake())
      : () => {};
    drbd.shutdown.addEventListener('abort', () => void this.end(), { signal: this.#ending.signal });
    this.#run().catch(() => {});
  }

  /** What DRBD's state alone does not tell. */
  get trouble(): { fault?: string; refusal?: DrbdReport['connection'] } {
    return { fault: this.#fault, refusal: this.#refusal };
  }

  get hasDiskFailed(): boolean {
    return this.drbd.provisionMemo.get()?.hasFailed === true;
  }

  /** Takes in keywords that need no restart. */
  follow(drbd: Drbd): void {
    if (!sameJson(drbd.values, this.drbd.values)) this.wake();
    this.drbd = drbd;
  }

  wake(): void {
    this.#isWoken = true;
    this.#woken.notify();
  }

  /** Runs work while nothing else changes the resource. The work may leave it disconnected. */
  inTurn<T>(work: () => Promise<T>): Promise<T> {
    return this.#turns.add(() => work().finally(() => this.#forgetConnecting()));
  }

  /** Call once a fence has ended this node's time as the primary. */
  async noteFence(signal: AbortSignal): Promise<void> {
    const fencedGeneration = await generationOf({ ...this.drbd, signal });
    await this.drbd.provisionMemo.set({ ...this.drbd.provisionMemo.get(), fencedGeneration });
  }

  async end(): Promise<void> {
    this.#ending.abort();
    this.#stopEvents?.();
    this.#stopWatchingSize();
    await this.#turns.onIdle();
  }

  #forgetConnecting(): void {
    if (!this.#refusal) this.#connectingSince = undefined;
  }

  async #run(): Promise<never> {
    const { signal } = this.#ending;
    for (;;) {
      const before = structuredClone([this.#state, this.trouble]);
      this.#isWoken = false;
      const round = (limited: AbortSignal) =>
        untilNoConflict(limited, () => this.#round({ ...this.drbd, signal: limited }));
      this.#fault = await this.#turns
        .add(() => withDeadline(ROUND_LIMIT_MS, signal, round))
        .then(() => undefined, messageOf);
      signal.throwIfAborted();
      this.rounds.notify();
      if (!sameJson(before, [this.#state, this.trouble])) this.onChange();
      if (!this.#isWoken) await this.#woken.within(this.#pauseMs, signal);
    }
  }

  get #pauseMs(): number {
    const state = this.#state;
    if (state?.isSuspended) return SUSPENDED_MS;
    const isWell = !state || (state.peer?.disk === 'UpToDate' && state.disk === 'UpToDate');
    return isWell && !this.#fault ? AT_REST_MS : IN_TROUBLE_MS;
  }

  #onEvent({ object, fields }: DrbdEvent): void {
    if (object === 'helper' && fields.helper === 'split-brain') this.#refusal = 'split brain';
    // DRBD goes on without the disk at once, and the store may be out of reach. A fence detaches it too.
    if (object === 'device' && fields.disk === 'Failed' && !isBeingFenced(this.drbd))
      this.#noteDisk({ hasFailed: true });
    this.wake();
  }

  #noteDisk(note: { hasFailed: boolean | undefined }): void {
    const { provisionMemo, log } = this.drbd;
    provisionMemo.set({ ...provisionMemo.get(), ...note }).catch((error: unknown) => log(messageOf(error)));
  }

  async #round(drbd: Drbd): Promise<void> {
    const { node } = peersOf(drbd);
    // A daemon that died in a promotion has left it, and the peer must not become current again while it is there.
    rmSync(permitFile(drbd), { force: true });
    this.#stopEvents ??= followEvents(
      drbd.values.res,
      (event) => this.#onEvent(event),
      () => {
        this.#stopEvents = undefined;
      },
    );
    // In this order, so that a change of the record proves that nobody has changed it since the state was seen.
    let found = await this.#findRecord(drbd).catch(async (error: unknown) => {
      this.#state = await readState(drbd);
      throw error;
    });
    const state = await readState(drbd);
    this.#state = state;
    if (this.hasDiskFailed && state?.peer && state.disk === 'UpToDate' && !this.#isWoken)
      this.#noteDisk({ hasFailed: undefined });
    if (state) found = await this.#keepCurrent(drbd, found, state);
    found = await this.#keepPair(drbd, found, state);
    if (!hasCopy(found.spec, node))
      return state && void (await ask(drbd, ['drbdsetup', 'down', drbd.values.res]));

    const text = writeConfiguration(drbd, found.spec, this.disk);
    const mayAttach =
      !state?.isPrimary && !isBeingFenced(drbd) && monotonicNow() > this.#attachedAt + RETRY_MS;
    if (!state || (state.disk === 'Diskless' && mayAttach)) await this.#attach(drbd, found, state);
    // That would also attach and connect, without the checks that come before.
    else if (text !== this.#applied && state.disk !== 'Diskless' && state.link !== 'stand-alone')
      await drbdadm(drbd, 'adjust');
    else {
      await this.#connect(drbd, found, state);
      await this.#grow(drbd, state);
      return this.#keepPort(drbd, found);
    }
    this.#applied = text;
    this.wake();
  }

  async #findRecord(drbd: Drbd): Promise<DrbdResource> {
    const { records, owner, nodes } = peersOf(drbd);
    const { res, port } = drbd.values;
    for (;;) {
      const found = await records.read(res);
      if (found && found.spec.owner !== owner)
        throw new Error(`the DRBD resource ${res} belongs to ${found.spec.owner}; choose another res`);
      if (found) return found;
      const copies = (await records.eligibleAmong(nodes())).slice(0, 2);
      if (copies.length < 2)
        throw new Error('DRBD needs two nodes that are not witnesses, and `nodes` has fewer');
      const former = drbd.provisionMemo.get();
      await records.create(res, { owner, copies, minor: former?.minor, port: port ?? former?.port });
    }
  }

  async #keepCurrent(drbd: Drbd, found: DrbdResource, state: DrbdState): Promise<DrbdResource> {
    const { node, records, isOwner } = peersOf(drbd);
    const speaksForIt = state.isPrimary && isOwner();
    const spec = withObserved(found.spec, node, state, speaksForIt);
    if (spec.discards === node && state.peer) spec.discards = undefined;
    const resumes = speaksForIt && mayResume(spec, node, state);
    // Even a record that says so already is written, as a change whose reply was lost might yet land.
    if (!resumes && sameJson(spec, found.spec)) return found;
    const stored = await records.replace(found, spec);
    if (!resumes) return stored;
    await ask(drbd, ['drbdsetup', 'resume-io', String(state.minor)]);
    drbd.log(`writes on alone, as the store has the copy on ${peerOf(spec, node)} as outdated`);
    return stored;
  }

  /** Nodes may have different specs for a moment, so only one of them changes who has a copy. */
  async #keepPair(drbd: Drbd, found: DrbdResource, state: DrbdState | undefined): Promise<DrbdResource> {
    const { node, records, nodes, isOwner } = peersOf(drbd);
    const eligible = await records.eligibleAmong(nodes());
    const address = drbd.values.addr ?? eligible.find((copy) => copy.node === node)?.address;
    const isMade = state !== undefined && state.disk !== 'Diskless';
    let spec = withOwnCopy(found.spec, node, { ...(address && { address }), ...(isMade && { isMade }) });
    if (isOwner()) spec = withReplacement(spec, eligible);
    return sameJson(spec, found.spec) ? found : records.replace(found, spec);
  }

  async #attach(drbd: Drbd, found: DrbdResource, state: DrbdState | undefined): Promise<void> {
    if (state) await ask(drbd, ['drbdsetup', 'down', drbd.values.res]);
    this.#attachedAt = monotonicNow();
    await prepareDisk(drbd, found, this.disk);
    await attach(drbd);
    this.#connectingSince = undefined;
    drbd.log(`attached ${this.disk} to /dev/drbd${found.spec.minor}`);
  }

  async #connect(drbd: Drbd, { spec }: DrbdResource, state: DrbdState): Promise<void> {
    if (state.link === 'connected') [this.#refusal, this.#connectingSince] = [undefined, undefined];
    if (state.link !== 'stand-alone' || state.disk === 'Diskless') return;
    // DRBD gives up seeking only when it finds that the copies do not fit.
    if (this.#connectingSince !== undefined) this.#refusal ??= 'refused';
    if (!spec.discards && monotonicNow() < (this.#connectingSince ?? Number.NEGATIVE_INFINITY) + RETRY_MS)
      return;
    const discards = !state.isPrimary && (await givesWay(drbd, spec));
    await drbdadm(drbd, 'connect', ...(discards ? ['--discard-my-data'] : []));
    this.#connectingSince = monotonicNow();
    if (discards) drbd.log(`gives up what it has and ${peerOf(spec, peersOf(drbd).node)} lacks`);
  }

  async #keepPort(drbd: Drbd, found: DrbdResource): Promise<void> {
    const [{ port }, { records, isOwner }] = [drbd.values, peersOf(drbd)];
    if (port === undefined || port === found.spec.port || !isOwner()) return;
    const user = await records.userOfPort(port);
    if (user) throw new Error(`it stays on port ${found.spec.port}, as ${user} has ${port}`);
    await records.replace(found, { ...found.spec, port });
    this.wake();
  }

  /** The device grows once both disks have. DRBD takes that only beside a primary, and not during a resync. */
  async #grow(drbd: Drbd, state: DrbdState): Promise<void> {
    const device = blockDevice(this.disk);
    const [size, known] = [device ? sizeOf(device) : 0, drbd.memo.get()?.knownSize ?? 0];
    const isPossible =
      state.peer && (state.isPrimary || state.peer.isPrimary) && state.resyncPercent === undefined;
    if (size <= known || !isPossible) return;
    await drbdadm(drbd, 'resize');
    drbd.memo.set({ disk: this.disk, knownSize: size });
  }
}
