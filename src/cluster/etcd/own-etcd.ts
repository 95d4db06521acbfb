import { existsSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Logger } from 'pino';
import type { MembershipSpec } from '../../../crds/membership.js';
import { KedgeError, messageOf } from '../../errors.js';
import type { Host } from '../../host/host.js';
import { makePrivateFolder, removeFileDurably, replaceFileDurably } from '../../host/system/files.js';
import { readState, serializeState } from '../../host/system/state-file.js';
import { EtcdStore } from '../../store/etcd/etcd-store.js';
import { commitWholeLog, readMemberLog } from '../../store/etcd/wal.js';
import { etcdTargetOf, type Identity } from '../membership/identity.js';
import { hostAndPort, withSoleVoter } from '../membership/members.js';
import { changeMembership } from '../membership/store.js';
import { freePortOn } from '../peers/ports.js';
import { ETCD_START_MS, EtcdProcess, untilAnswering } from './etcd-process.js';
import { describeKnownEtcd, isKnownEtcd, requireEtcd } from './etcd-program.js';

/** Enough to hand its leadership over. After that it would only wait for the watches, which never end. */
const RESTART_GRACE_MS = 1000;

/** A recovery that has begun. It is finished even by a later daemon, as etcd must not run as it was. */
interface Recovery {
  /** The nodes that are surely off. */
  down: string[];
}

/** Runs this node's etcd for as long as the membership asks for it, and can make it a cluster of its own. */
export class OwnEtcd {
  readonly #process: EtcdProcess;
  readonly #recoveryFile: string;
  /** Holds the membership's count of recoveries that the data belongs to. */
  readonly #lineageFile: string;
  #isBusy = false;
  #supervising: Promise<void> = Promise.resolve();
  #isClosed = false;
  #fault: string | undefined;

  constructor(
    private readonly host: Host,
    private readonly node: { identity: Identity; membership: MembershipSpec },
    private readonly log: Logger,
  ) {
    this.#process = new EtcdProcess(host);
    this.#recoveryFile = join(host.paths.cluster, 'recovery.json');
    this.#lineageFile = join(host.paths.cluster, 'etcd-lineage.json');
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  /** Why its etcd cannot be started. */
  get fault(): string | undefined {
    return this.#fault;
  }

  get hasOutdatedTrust(): boolean {
    return this.pid !== undefined && this.#process.trusted !== this.node.identity.ca;
  }

  /** It is left running if another could not be started. A daemon that dies half way leaves the start to the next. */
  async restart(): Promise<void> {
    await requireEtcd(this.host.processes);
    await this.#supervising;
    if (this.#isBusy) throw new KedgeError('precondition', 'its etcd is being started or recovered');
    await this.#alone(() => this.#process.stop(RESTART_GRACE_MS));
    this.supervise();
  }

  /** Call it often. It does one step towards what the membership says. */
  supervise(): void {
    if (this.#isBusy || this.#isClosed) return;
    this.#supervising = this.#alone(() => this.#step()).then(
      () => {
        this.#fault = undefined;
      },
      (error: unknown) => {
        if (this.#fault !== messageOf(error)) this.log.error(`cannot run etcd: ${messageOf(error)}`);
        this.#fault = messageOf(error);
      },
    );
  }

  /**
   * Goes on as the only voter. `makeSure` gives the nodes that are off. etcd is stopped before it is called,
   * so that a node which boots again at once finds no quorum with which to start its services.
   */
  async recover(makeSure: () => Promise<string[]>): Promise<void> {
    // A routine step that happens to be under way must not cost this node its turn to fence.
    if (!existsSync(this.#recoveryFile)) await this.#supervising;
    if (this.#isBusy) throw new KedgeError('precondition', 'a recovery is under way on this node');
    if (!existsSync(join(this.#process.dataFolder, 'member')))
      throw new KedgeError('precondition', 'this node has no copy of the store; recover on another voter');
    try {
      await this.#alone(async () => {
        await this.#prepare();
        const recovery: Recovery = { down: await makeSure() };
        await replaceFileDurably(this.#recoveryFile, serializeState(recovery));
        await this.#finish(recovery);
      });
    } finally {
      this.supervise();
    }
  }

  /** Leaves etcd running. */
  close(): void {
    this.#isClosed = true;
  }

  end(): Promise<void> {
    return this.#process.end();
  }

  /** Stops etcd, and does all that can fail before another node is powered off for a recovery that could not work. */
  async #prepare(): Promise<void> {
    const { version } = await requireEtcd(this.host.processes);
    if (!isKnownEtcd(version))
      throw new KedgeError(
        'precondition',
        `Kedge can recover ${describeKnownEtcd()}, and this node has ${version}`,
      );
    await this.#process.stop(0);
    const { dataFolder } = this.#process;
    const { file, written } = readMemberLog(dataFolder);
    const copies = `${dataFolder}-log-before-recovery`;
    makePrivateFolder(copies);
    await replaceFileDurably(join(copies, basename(file)), written);
    for (const older of readdirSync(copies)) if (older !== basename(file)) rmSync(join(copies, older));
  }

  async #alone(work: () => Promise<void>): Promise<void> {
    this.#isBusy = true;
    try {
      await work();
    } finally {
      this.#isBusy = false;
    }
  }

  async #step(): Promise<void> {
    const recovery = readState<Recovery>(this.#recoveryFile);
    if (recovery) await this.#finish(recovery);
    const { identity, membership } = this.node;
    const { dataFolder } = this.#process;
    const { recoveries = 0 } = membership;
    if (recoveries > (readState<Pick<MembershipSpec, 'recoveries'>>(this.#lineageFile)?.recoveries ?? 0))
      await this.#setAside(recoveries);
    if (membership.etcdNodes.includes(identity.node)) {
      const program = this.pid ? undefined : await requireEtcd(this.host.processes);
      if (program && !this.#isClosed) this.#process.launch(program, identity, membership, 'existing');
    } else if (existsSync(dataFolder)) {
      // etcd has removed this member, whose data would keep it from ever being added again.
      await this.#process.stop(0);
      rmSync(dataFolder, { recursive: true, force: true });
    }
  }

  /** Another node has gone on without this one. What this one had may be more than that node had. */
  async #setAside(recoveries: number): Promise<void> {
    const { dataFolder } = this.#process;
    await this.#process.stop(0);
    if (existsSync(dataFolder)) {
      rmSync(`${dataFolder}-before-recovery`, { recursive: true, force: true });
      renameSync(dataFolder, `${dataFolder}-before-recovery`);
      this.log.warn('another node has recovered the cluster, so this one starts a new copy of the store');
    }
    await replaceFileDurably(this.#lineageFile, serializeState({ recoveries }));
  }

  /** On a port that no other node knows, so that none reads the membership before it says who is down. */
  async #finish({ down }: Recovery): Promise<void> {
    const { identity, membership } = this.node;
    const program = await requireEtcd(this.host.processes);
    await this.#process.stop(0);
    const entries = commitWholeLog(this.#process.dataFolder);
    const url = `https://${hostAndPort({ ...identity, port: await freePortOn(identity.address) })}`;
    const store = new EtcdStore(
      { ...etcdTargetOf(identity, () => membership), urls: () => [url], ownUrl: undefined },
      identity.revisionBase,
    );
    try {
      this.#process.launch(program, identity, membership, 'existing', {
        'force-new-cluster': true,
        'listen-client-urls': url,
      });
      await untilAnswering(store, ETCD_START_MS, () => this.pid !== undefined);
      const { spec } = await changeMembership(store, (before) => withSoleVoter(before, identity.node, down));
      await replaceFileDurably(this.#lineageFile, serializeState({ recoveries: spec.recoveries }));
    } finally {
      await Promise.all([store.close(), this.#process.stop(0)]);
    }
    await removeFileDurably(this.#recoveryFile);
    this.log.warn({ down, entries }, 'this node has recovered etcd, and is its only voter');
  }
}
