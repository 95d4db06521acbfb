import { type Cluster, clusterKind } from '../../crds/cluster.js';
import { definitionKind } from '../../crds/definition.js';
import type { Feature } from '../../crds/features.js';
import { KINDS } from '../../crds/index.js';
import { type Instance, instanceKind } from '../../crds/instance.js';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { type Node, nodeKind } from '../../crds/node.js';
import { type Credential, credentialKind } from '../../crds/user.js';
import type { KedgeClient } from '../client/client.js';
import type { DescribeResponse } from '../gen/kedge/v1/cluster_service.js';
import type { StatusResponse } from '../gen/kedge/v1/daemon_service.js';
import type { RotationStatus } from '../gen/kedge/v1/recovery_service.js';
import { kindDefinedBy } from '../kinds/defined-kinds.js';

/** What a daemon tells. The lists are empty while its store does not answer. */
export interface Survey {
  daemon: StatusResponse;
  cluster: DescribeResponse;
  /** The latest, if there has been one. */
  rotation?: RotationStatus;
  nodes: Node[];
  instances: Instance[];
  credentials: Credential[];
  /** The Cluster, if there is one. */
  settings: Cluster[];
  /** Of every kind that has a status, but Instances. */
  objects: KedgeObject[];
}

const CALL = { timeoutMs: 15_000 };

export async function takeSurvey(client: KedgeClient): Promise<Survey> {
  const daemon = await client.daemon.status({}, CALL);
  const cluster = await client.cluster.describe({}, CALL);
  const list = async <T extends KedgeObject>({ name }: Kind<T>): Promise<T[]> =>
    cluster.storeError ? [] : client.list<T>({ kind: name }, CALL);
  const definitions = await list(definitionKind);
  const reporting = [...KINDS, ...definitions.map(({ spec }) => kindDefinedBy(spec))].filter(
    (kind) => kind.hasStatus && kind !== instanceKind,
  );
  const [instances, credentials, settings, ...lists] = await Promise.all([
    list(instanceKind),
    list(credentialKind),
    list(clusterKind),
    ...reporting.map(list),
  ]);
  const objects = lists.flat();
  const nodes = objects.filter(({ kind }) => kind === nodeKind.name) as Node[];
  // An older daemon has no such call.
  const canRotate = nodes.some(
    ({ metadata, status }) =>
      metadata.name === daemon.node && status?.features?.includes('key-rotation' satisfies Feature),
  );
  const rotation = canRotate ? (await client.recovery.describeRotation({}, CALL)).rotation : undefined;
  return { daemon, cluster, rotation, nodes, instances, credentials, settings, objects };
}
