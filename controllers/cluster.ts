import { CLUSTER_OBJECT, clusterKind } from '../crds/cluster.js';
import { type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { CLUSTER_KEY } from '../src/runtime/eval-context-reader.js';
import { newObject } from '../src/store/objects.js';

/** Sees to it that the Cluster object exists, so that it can be edited and has an id. */
export class ClusterController implements Controller {
  readonly name = 'cluster';
  readonly kind = clusterKind;
  readonly reads = [];
  readonly writes = [];
  readonly passTimeoutMs = 60_000;

  start(wake: (key: string) => void): void {
    wake(CLUSTER_KEY);
  }

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    if (!pass.get(clusterKind, CLUSTER_KEY))
      await pass.write(newObject(clusterKind, { name: CLUSTER_OBJECT }, {}));
    return done;
  }
}
