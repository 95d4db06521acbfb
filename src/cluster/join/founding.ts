import { rmSync } from 'node:fs';
import { KINDS_WITH_A_HOME } from '../../../crds/index.js';
import { MEMBERSHIP_OBJECT, type MembershipSpec, membershipKind } from '../../../crds/membership.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { invalid, KedgeError, messageOf, StoreUnavailable } from '../../errors.js';
import type { InitRequest } from '../../gen/kedge/v1/cluster_service.js';
import type { Host } from '../../host/host.js';
import { makePrivateFolder } from '../../host/system/files.js';
import type { KeyPair } from '../../secrets/certificates.js';
import type { Vault } from '../../secrets/vault.js';
import { EtcdStore } from '../../store/etcd/etcd-store.js';
import { newObject, OBJECTS_PREFIX, writeObjects } from '../../store/objects.js';
import type { Entry, Store } from '../../store/store.js';
import { ETCD_START_MS, EtcdProcess, untilAnswering } from '../etcd/etcd-process.js';
import { requireEtcd } from '../etcd/etcd-program.js';
import { clearStore, copyStore } from '../etcd/migration.js';
import { etcdTargetOf, type Identity, writeIdentity } from '../membership/identity.js';
import { withNewcomer, withNewEpoch } from '../membership/members.js';
import { checkedEndpoint } from '../peers/ports.js';
import { ClusterKeys, NODE_LIFETIME_MS } from '../pki/cluster-keys.js';

const ETCD_ANSWER_MS = 3000;
/** The membership controller brings in the Cluster's own. */
const FIRST_TIMING = { deadtimeMs: 3000, keepaliveMs: 250 };

function etcdOf({ etcd }: InitRequest): Identity['etcd'] {
  if (!etcd) return undefined;
  const urls = etcd.urls.map((url) => {
    if (!/^https?:\/\//.test(url) || !URL.canParse(url))
      throw invalid(`${url} is not the URL of an etcd, such as https://10.0.0.1:2379`);
    return new URL(url).origin;
  });
  if (urls.length === 0) throw invalid('the URL of the etcd is missing');
  return {
    urls,
    tls: { ca: etcd.ca || undefined, certificate: etcd.certificate || undefined, key: etcd.key || undefined },
  };
}

/** What was applied while the node was alone means this node by "this node". */
function withHome({ key, value }: Entry, homeNode: string): string {
  if (!KINDS_WITH_A_HOME.some((kind) => key.startsWith(`${OBJECTS_PREFIX}${kind}/`))) return value;
  const object: KedgeObject = JSON.parse(value);
  return JSON.stringify({ ...object, metadata: { ...object.metadata, homeNode } });
}

/** A cluster's first node, in two steps, so that the embedded store is closed to writes only for the second. */
export class Founding {
  private constructor(
    private readonly host: Host,
    private readonly identity: Identity,
    private readonly membership: MembershipSpec,
  ) {}

  /** Checks everything, and brings etcd up. It changes nothing that the node depends on. */
  static async prepare(
    { host, node, store, vault }: { host: Host; node: string; store: Store; vault: Vault },
    request: InitRequest,
  ): Promise<Founding> {
    const etcd = etcdOf(request);
    if (!etcd) await requireEtcd(host.processes);
    // Left by a founding that was cut short.
    await new EtcdProcess(host).stop(0);
    const endpoint = await checkedEndpoint(request.address, request.port);
    const ca: KeyPair = await new ClusterKeys(store, vault).peerAuthority();
    const { makeNodeCertificate, newPrivateKey } = await import('../../secrets/certificates.js');
    const key = newPrivateKey();
    const certificate = await makeNodeCertificate(ca, { node, ...endpoint }, key, {
      now: Date.now(),
      lifetimeMs: NODE_LIFETIME_MS,
    });
    const identity = {
      node,
      ...endpoint,
      ca: ca.certificate,
      certificate,
      key,
      etcd,
      ...vault.keyring,
      revisionBase: 0,
    };
    const { deadtimeMs, keepaliveMs } = FIRST_TIMING;
    const empty = {
      members: {},
      terms: { voters: [node], deadtimeMs },
      keepaliveMs,
      lastEpoch: 0,
      leader: node,
      etcdNodes: etcd ? [] : [node],
    };
    const founding = new Founding(
      host,
      identity,
      withNewEpoch(withNewcomer(empty, node, { ...endpoint, canVote: true }), node),
    );
    await founding.#withStore(0, (target) => founding.#bringUp(target));
    return founding;
  }

  /** Copies the embedded store, which nothing may be writing, and makes the node a member. */
  complete(embedded: Store): Promise<void> {
    return embedded.revision().then((revisionBase) =>
      this.#withStore(revisionBase, async (target) => {
        try {
          await copyStore(embedded, target, (entry) => withHome(entry, this.identity.node));
          const revision = await writeObjects(target, [
            newObject(membershipKind, { name: MEMBERSHIP_OBJECT }, this.membership),
          ]);
          await writeIdentity(
            this.host.paths,
            { ...this.identity, revisionBase },
            { membership: this.membership, revision, refused: {} },
          );
        } catch (error) {
          if (this.identity.etcd) await clearStore(target).catch(() => {});
          throw error;
        }
      }),
    );
  }

  async #bringUp(target: Store): Promise<void> {
    const { paths } = this.host;
    rmSync(paths.cluster, { recursive: true, force: true });
    makePrivateFolder(paths.cluster);
    const own = this.identity.etcd ? undefined : new EtcdProcess(this.host);
    own?.launch(await requireEtcd(this.host.processes), this.identity, this.membership, 'new');
    await untilAnswering(
      target,
      own ? ETCD_START_MS : ETCD_ANSWER_MS,
      () => !own || own.pid !== undefined,
    ).catch((error: unknown) => {
      const cause = messageOf((error instanceof StoreUnavailable && error.cause) || error);
      throw new KedgeError(
        'precondition',
        own ? `etcd did not start; see ${own.log.path}` : `cannot use that etcd: ${cause}`,
      );
    });
    if ((await target.list('/kedge/', { limit: 1 })).entries.length > 0)
      throw new KedgeError(
        'already-exists',
        'that etcd holds a Kedge cluster already; join it with a token, or delete the keys under /kedge/',
      );
  }

  /** A failure leaves no etcd of Kedge's behind. */
  async #withStore(base: number, work: (target: Store) => Promise<void>): Promise<void> {
    const target = new EtcdStore(
      etcdTargetOf(this.identity, () => this.membership),
      base,
    );
    try {
      await work(target);
    } catch (error) {
      await new EtcdProcess(this.host).stop(0);
      rmSync(this.host.paths.cluster, { recursive: true, force: true });
      throw error;
    } finally {
      await target.close();
    }
  }
}
