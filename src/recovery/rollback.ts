import { randomInt } from 'node:crypto';
import type { Logger } from 'pino';
import { CLUSTER_OBJECT, clusterKind } from '../../crds/cluster.js';
import type { Membership } from '../../crds/membership.js';
import type { ClusterNode } from '../cluster/cluster-node.js';
import {
  examine,
  type Finding,
  MEMBERSHIP_STORE_KEY,
  REVISION_LEAP,
  ROLLBACK_KEY,
  ROLLBACK_PREFIX,
  type Rollback,
  RolledBack,
  SIGNATURES_PREFIX,
  signatureKey,
  signatureOf,
} from '../cluster/etcd/store-vetting.js';
import { etcdTargetOf, readMemory } from '../cluster/membership/identity.js';
import { amendIdentity } from '../cluster/membership/identity-changes.js';
import { memberOf } from '../cluster/membership/members.js';
import { readMembership } from '../cluster/membership/store.js';
import { certificatesIn, isSameAuthority } from '../cluster/pki/bundle.js';
import { PEER_CA_KEY } from '../cluster/pki/cluster-keys.js';
import { hasCode, KedgeError, messageOf } from '../errors.js';
import type { Paths } from '../host/system/paths.js';
import { readProgress } from '../rotation/node-progress.js';
import { isBefore } from '../rotation/plan.js';
import { readRotation } from '../rotation/record.js';
import type { EventRecorder } from '../runtime/events.js';
import type { Vault } from '../secrets/vault.js';
import { EtcdStore } from '../store/etcd/etcd-store.js';
import { readAll } from '../store/listing.js';
import {
  decodeObject,
  inTransactions,
  OBJECTS_PREFIX,
  revised,
  storedSize,
  writeObjects,
} from '../store/objects.js';
import type { Operation, Precondition } from '../store/store.js';
import { sleep } from '../util/time.js';
import { type NodeReport, readLedgerFacts } from './node-report.js';
import { awaitedNodes, planMending, type Reports } from './rollback-plan.js';

// What the daemons do when their etcd has been put back to an older snapshot. The first to see it opens a
// rollback in the store. Each then offers its membership, and reports what it runs. Whichever finds the reports
// complete mends the objects and closes it. Every step is a compare-and-swap, and can be done again.

const REPORTS_PREFIX = `${ROLLBACK_PREFIX}reports/`;
const POLL_MS = 200;

interface MendingSetting {
  paths: Paths;
  cluster: ClusterNode;
  vault: Vault;
  events: EventRecorder;
  log: Logger;
}

class Mending {
  /** Unvetted, and with etcd's own revisions. */
  readonly #store: EtcdStore;
  #said: string | undefined;

  constructor(private readonly setting: MendingSetting) {
    const { cluster } = setting;
    this.#store = new EtcdStore(etcdTargetOf(cluster.identity, () => cluster.membership));
  }

  async run(signal: AbortSignal): Promise<void> {
    try {
      while (!(await this.#step().catch((error: unknown) => this.#onFailure(error))))
        await sleep(POLL_MS, signal);
    } finally {
      await this.#store.close();
    }
  }

  /** Returns whether there is no more to do. */
  async #step(): Promise<boolean> {
    const { paths, cluster } = this.setting;
    const { identity, store } = cluster;
    const viewpoint = { paths, identity, base: identity.revisionBase, newestSeen: store.newestSeen };
    const finding = await examine(this.#store.connection.read, viewpoint);
    const { state, rollback, rollbackRevision } = finding;
    const unchanged = { key: ROLLBACK_KEY, revision: rollbackRevision };
    if (state === 'sound' || state === 'replaced') return true;
    await this.#assertOurs();
    if (state === 'rolled back') await this.#open(finding, unchanged);
    else if (rollback && state === 'behind') await this.#catchUp(rollback, unchanged);
    else if (rollback) await this.#close(rollback, unchanged);
    return false;
  }

  #onFailure(error: unknown): false {
    if (!hasCode(error, 'conflict')) this.#say(`cannot use etcd again yet: ${messageOf(error)}`);
    return false;
  }

  #say(message: string): void {
    if (message !== this.#said) this.setting.log.warn(message);
    this.#said = message;
  }

  async #write(preconditions: Precondition[], operations: Operation[]): Promise<void> {
    if (!(await this.#store.transact({ preconditions, operations })).succeeded)
      throw new KedgeError('conflict', 'another node got in between');
  }

  /** An etcd that was emptied, or given to another cluster, is left alone. So is one that needs a key which is gone. */
  async #assertOurs(): Promise<void> {
    const { vault, cluster, paths } = this.setting;
    const [entry, progress] = [await this.#store.get(PEER_CA_KEY), readProgress(paths.cluster)];
    if (entry && progress && isBefore((await readRotation(this.#store)).rotation, progress))
      throw new KedgeError(
        'precondition',
        'its snapshot is from before a key was replaced; restore a later one, or rebuild the cluster from a backup',
      );
    try {
      const { certificate } = JSON.parse(vault.unseal(entry?.value ?? '', PEER_CA_KEY));
      if (certificatesIn(cluster.identity.ca).some((known) => isSameAuthority(known, certificate))) return;
    } catch {
      // Refused below.
    }
    throw new KedgeError('precondition', 'it does not hold this cluster; restore a snapshot that does');
  }

  async #open({ rollback: earlier }: Finding, unchanged: Precondition): Promise<void> {
    const { revisionBase } = this.setting.cluster.identity;
    const { metadata } = await readMembership(this.#store);
    const snapshotBase = earlier?.base ?? (revisionBase < REVISION_LEAP ? revisionBase : 0);
    const rollback: Rollback = {
      // By chance, so that two rollbacks to one snapshot are told apart.
      base:
        Math.max(revisionBase, this.setting.cluster.store.newestSeen) + REVISION_LEAP + randomInt(2 ** 24),
      isOpen: true,
      rosterRevision: Number(metadata.resourceVersion) + snapshotBase,
    };
    await this.#write([unchanged], [{ key: ROLLBACK_KEY, value: JSON.stringify(rollback) }]);
    this.#say('etcd has been put back to an older state');
  }

  /** The guard stays off the store until it has the base, so it never meets a membership older than its own. */
  async #catchUp(rollback: Rollback, unchanged: Precondition): Promise<void> {
    const { paths, cluster } = this.setting;
    const { membership, revision } = readMemory(paths);
    if (rollback.isOpen && revision > rollback.rosterRevision) {
      const stored = await readMembership(this.#store);
      const spec = { ...membership, lastEpoch: Math.max(membership.lastEpoch, stored.spec.lastEpoch) };
      const { resourceVersion, ...metadata } = revised(stored, {}).metadata;
      await this.#write(
        [unchanged, { key: MEMBERSHIP_STORE_KEY, revision: Number(resourceVersion) }],
        [
          { key: MEMBERSHIP_STORE_KEY, value: JSON.stringify({ ...stored, metadata, spec }) },
          { key: ROLLBACK_KEY, value: JSON.stringify({ ...rollback, rosterRevision: revision }) },
        ],
      );
    }
    await amendIdentity(paths, cluster.identity, { revisionBase: rollback.base });
  }

  /** Files this node's report, and gives all. */
  async #reports(
    { base }: Rollback,
    { spec: membership }: Membership,
    unchanged: Precondition,
  ): Promise<Reports> {
    const { paths, cluster } = this.setting;
    const { node, key: privateKey } = cluster.identity;
    const report: NodeReport = {
      base,
      firstEpoch: memberOf(membership, node)?.firstEpoch ?? 0,
      signature: signatureOf(privateKey),
      objects: readLedgerFacts(paths),
    };
    const [key, value] = [REPORTS_PREFIX + node, JSON.stringify(report)];
    if ((await this.#store.get(key))?.value !== value) await this.#write([unchanged], [{ key, value }]);
    const { entries } = await readAll(this.#store, REPORTS_PREFIX);
    return new Map(
      entries
        .map((entry): [string, NodeReport] => [
          entry.key.slice(REPORTS_PREFIX.length),
          JSON.parse(entry.value),
        ])
        .filter(([, filed]) => filed.base === base),
    );
  }

  async #close(rollback: Rollback, unchanged: Precondition): Promise<void> {
    const store = this.#store;
    const membership = await readMembership(store);
    const reports = await this.#reports(rollback, membership, unchanged);
    const awaited = awaitedNodes(membership.spec, reports);
    if (awaited.length > 0)
      return this.#say(
        `etcd is used again once the daemon of ${awaited.join(' and ')} has said what runs there`,
      );
    const preconditions = [
      unchanged,
      { key: MEMBERSHIP_STORE_KEY, revision: Number(membership.metadata.resourceVersion) },
    ];
    const objects = (await readAll(store, OBJECTS_PREFIX)).entries.map((entry) => decodeObject(entry));
    for (const part of inTransactions(store, planMending(objects, membership.spec, reports), storedSize))
      await writeObjects(store, part, preconditions);
    // A host may have been replaced since the snapshot, whose signature would shut the new one out.
    const signed = (await readAll(store, SIGNATURES_PREFIX)).entries.map(({ key }) =>
      key.slice(SIGNATURES_PREFIX.length),
    );
    for (const node of new Set([...signed, ...reports.keys()]))
      await this.#write(preconditions, [{ key: signatureKey(node), value: reports.get(node)?.signature }]);
    await this.#write(preconditions, [
      { key: ROLLBACK_KEY, value: JSON.stringify({ ...rollback, isOpen: false }) },
    ]);
    const event = this.setting.events.build(
      { kind: clusterKind.name, metadata: { name: CLUSTER_OBJECT } },
      {
        type: 'Warning',
        reason: 'RolledBack',
        message:
          'etcd was put back to an older state. Its specs stand, and its claims and requests were dropped.',
      },
    );
    this.setting.events.log(event);
    await writeObjects(store, [event]);
  }
}

/** Resolves once a rollback has been mended, and the daemon must read the store anew. Rejects with the signal's reason. */
export async function untilRollbackMended(setting: MendingSetting, signal: AbortSignal): Promise<void> {
  const { identity, store } = setting.cluster;
  const { connection } = store;
  const base = identity.revisionBase;
  while (identity.revisionBase === base) {
    await connection.refused.next(signal);
    if (connection.refusal instanceof RolledBack) await new Mending(setting).run(signal);
  }
}
