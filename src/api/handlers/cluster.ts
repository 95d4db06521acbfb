import { type Node, nodeKind } from '../../../crds/node.js';
import { Founding } from '../../cluster/join/founding.js';
import { createJoinToken } from '../../cluster/join/join-token.js';
import { askToJoin, assertNothingToLose } from '../../cluster/join/joining.js';
import { isWorking, MOST_VOTERS } from '../../cluster/membership/members.js';
import { describeCluster } from '../../cluster/status.js';
import { invalid, KedgeError } from '../../errors.js';
import type { ClusterServiceDefinition } from '../../gen/kedge/v1/cluster_service.js';
import { objectAt } from '../../operations/addressing.js';
import { type ApiContext, catchUp, clusterOf, fencingOf } from '../../operations/context.js';
import { askPower, fenceNode } from '../../operations/nodes/fence.js';
import { leave, removeNode } from '../../operations/nodes/leave.js';
import { readdress } from '../../operations/nodes/readdress.js';
import { assertKeysAtRest } from '../../operations/rotate.js';
import { assertNoRotation } from '../../rotation/record.js';
import { LmdbStore } from '../../store/lmdb-store.js';
import type { Handlers } from '../server.js';

const TOKEN_LIFETIME_MS = 3_600_000;
const LONGEST_TOKEN_MS = 30 * 24 * 3_600_000;

/** `prepare` runs within the call, so that its caller hears of a failure. What it returns runs after the reply. */
async function changeStore(
  { daemon }: ApiContext,
  prepare: () => Promise<() => Promise<void>>,
): Promise<object> {
  if (daemon.isChangingStore)
    throw new KedgeError('precondition', 'an init, a join or a leave is under way on this node');
  Object.assign(daemon, { isChangingStore: true, lastFailure: undefined });
  try {
    daemon.changeStore(await prepare());
    return {};
  } catch (error) {
    daemon.isChangingStore = false;
    throw error;
  }
}

function assertAlone({ cluster }: ApiContext): void {
  if (cluster)
    throw new KedgeError('already-exists', 'this node is in a cluster already; see `kedge cluster status`');
}

export function clusterService(api: ApiContext): Handlers<ClusterServiceDefinition> {
  const node = api.evalContext().nodename;
  const audit = (name: string, message: string): void =>
    api.events.record(
      { kind: nodeKind.name, metadata: { name } },
      { type: 'Normal', reason: 'Ordered', message },
      api.caller.name,
    );
  return {
    init: (request) =>
      changeStore(api, async () => {
        assertAlone(api);
        await assertKeysAtRest(api, 'no cluster can be founded');
        const founding = await Founding.prepare({ ...api, node }, request);
        audit(node, 'It was told to found a cluster.');
        return async () => {
          const embedded = new LmdbStore(api.host.paths.store);
          await founding.complete(embedded).finally(() => embedded.close());
        };
      }),

    async createJoinToken({ lifetimeMs }) {
      const { store, identity, membership } = clusterOf(api);
      if (lifetimeMs < 0 || lifetimeMs > LONGEST_TOKEN_MS) throw invalid('a token lasts for 30 days at most');
      await assertNoRotation(store, 'no node can join');
      const expiresAt = new Date(Date.now() + (lifetimeMs || TOKEN_LIFETIME_MS));
      const others = Object.entries(membership.members).flatMap(([name, member]) =>
        name !== node && isWorking(member) ? member : [],
      );
      const token = await createJoinToken(
        store,
        identity.ca,
        [identity, ...others].slice(0, MOST_VOTERS),
        expiresAt,
      );
      audit(node, `A join token was made, which expires at ${expiresAt.toISOString()}.`);
      return { token, expiresAt: expiresAt.toISOString() };
    },

    join: (request, { signal }) =>
      changeStore(api, async () => {
        assertAlone(api);
        await catchUp(api, signal);
        assertNothingToLose(api.mirror);
        return askToJoin(
          api.host,
          await objectAt<Node>(api, { kind: nodeKind.name, name: node, namespace: '' }),
          api.vault,
          request,
        );
      }),

    async leave({ node: named, force }, { signal }) {
      const cluster = clusterOf(api);
      if (!named || named === node) return changeStore(api, () => leave(api, cluster, force, signal));
      await removeNode(api, cluster, named, force, signal);
      audit(named, 'It was removed from the cluster.');
      return {};
    },

    readdress: ({ address }) =>
      changeStore(api, async () => {
        const rest = await readdress(api, clusterOf(api), address);
        audit(node, `It was given the address ${address}.`);
        return rest;
      }),

    askPower: async ({ node: named }, { signal }) => ({ reports: await askPower(api, named, signal) }),

    fence: async ({ node: victim }, { signal }) => ({ device: await fenceNode(api, victim, signal) }),

    recover: async (_, { signal }) => ({
      down: await fencingOf(api).quorumRecovery.recover(api.caller.name, signal),
    }),

    async describe({ isBrief }) {
      const described =
        api.cluster &&
        (await describeCluster(api.cluster, fencingOf(api), { asksEtcd: !isBrief, mirror: api.mirror }));
      return {
        ...described,
        node,
        lastFailure: api.daemon.lastFailure,
        isChanging: api.daemon.isChangingStore,
      };
    },
  };
}
