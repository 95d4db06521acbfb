import type { Logger } from 'pino';
import type { Member, Membership, MembershipSpec } from '../../crds/membership.js';
import type { Host } from '../host/host.js';
import { type HostLoad, readLoad } from '../host/system/load.js';
import { EtcdAdmin } from '../store/etcd/admin.js';
import type { EtcdStore } from '../store/etcd/etcd-store.js';
import { Listeners } from '../util/listeners.js';
import { own } from '../util/records.js';
import { openDaemonStore } from './etcd/member-store.js';
import { OwnEtcd } from './etcd/own-etcd.js';
import { readFencePlans } from './fencing/fence-plans.js';
import { GuardLink } from './guard/guard-link.js';
import { type Identity, readMemory } from './membership/identity.js';
import { endpointOf, memberOf } from './membership/members.js';
import { Peers } from './peers/peers.js';
import { SyncPort } from './peers/sync-port.js';

const ETCD_CHECK_MS = 1000;

export interface ClusterNodeSetting {
  host: Host;
  identity: Identity;
  /** The path of the `kedge` program, and its arguments for starting another daemon like this one. */
  program: string;
  restartArguments: string[];
  log: Logger;
}

/** What a daemon has because its node is in a cluster: the store, the guard, its etcd and its peers. */
export class ClusterNode {
  readonly identity: Identity;
  readonly store: EtcdStore;
  readonly etcd: EtcdAdmin;
  readonly ownEtcd: OwnEtcd;
  readonly guard: GuardLink;
  readonly peers: Peers;
  readonly syncPort: SyncPort;
  readonly membershipChanges = new Listeners<MembershipSpec>();
  /** The newest that is known, from the store or from the guard's disk. It is there while etcd is not. */
  membership: MembershipSpec;
  readonly #timer: NodeJS.Timeout;
  #membershipRevision: number;
  #isReady = false;
  #isClosed = false;

  constructor(private readonly setting: ClusterNodeSetting) {
    const { host, identity } = setting;
    this.identity = identity;
    ({ membership: this.membership, revision: this.#membershipRevision } = readMemory(host.paths));
    this.ownEtcd = new OwnEtcd(host, this, setting.log);
    this.ownEtcd.supervise();
    this.#timer = setInterval(() => this.ownEtcd.supervise(), ETCD_CHECK_MS);
    this.store = openDaemonStore(host.paths, identity, () => this.membership);
    this.etcd = new EtcdAdmin(this.store.connection);
    this.peers = new Peers(identity, () => this.membership);
    this.syncPort = new SyncPort(identity, endpointOf(identity, 'syncs'));
    const state = () => ({
      membership: this.membership,
      member: this.member,
      rosterRevision: this.#membershipRevision,
      isReady: this.#isReady,
    });
    this.guard = new GuardLink({ ...setting, state });
    this.guard.statuses.add(({ rosterRevision }) => {
      if (rosterRevision <= this.#membershipRevision) return;
      const { membership, revision } = readMemory(host.paths);
      this.#learn(membership, revision);
    });
  }

  get member(): Member | undefined {
    return memberOf(this.membership, this.identity.node);
  }

  loadOf(node: string): Partial<HostLoad> {
    const { load, score } =
      node === this.identity.node ? readLoad() : (own(this.guard.status?.peers, node) ?? {});
    return { load, score };
  }

  takeMembership(membership: Membership | undefined): void {
    if (membership) this.#learn(membership.spec, Number(membership.metadata.resourceVersion));
  }

  /** The daemon has read the store, and so can be given services and the lead. */
  markReady(): void {
    this.#isReady = true;
    this.guard.ping();
  }

  /** Leaves the guard and etcd running. */
  async close(): Promise<void> {
    this.#isClosed = true;
    clearInterval(this.#timer);
    this.ownEtcd.close();
    this.peers.close();
    void this.syncPort.close();
    await Promise.all([this.guard.close(), this.store.close()]);
  }

  /** Does nothing while the guard has something to fence. */
  async stopCompanions(): Promise<void> {
    await this.close();
    if (readFencePlans(this.setting.host.paths).length > 0) return;
    await Promise.all([this.guard.stopGuard(), this.ownEtcd.end()]);
  }

  #learn(membership: MembershipSpec, revision: number): void {
    if (revision <= this.#membershipRevision || this.#isClosed) return;
    [this.membership, this.#membershipRevision] = [membership, revision];
    this.guard.ping();
    this.ownEtcd.supervise();
    this.membershipChanges.call(membership);
  }
}
