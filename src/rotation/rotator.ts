import type { Logger } from 'pino';
import { CLUSTER_OBJECT, clusterKind } from '../../crds/cluster.js';
import { type Event, eventKind } from '../../crds/event.js';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { amendIdentity } from '../cluster/membership/identity-changes.js';
import { KedgeError, messageOf, StoreUnavailable } from '../errors.js';
import { keyringFile } from '../host/system/paths.js';
import type { EventRecorder } from '../runtime/events.js';
import type { Mirror } from '../runtime/mirror.js';
import { type Keyring, writeKeyring } from '../secrets/keyring.js';
import { newSealKey, publicSealKey, seal, unseal } from '../secrets/seal.js';
import type { Store } from '../store/store.js';
import { Notifier } from '../util/notifier.js';
import { own, sameJson } from '../util/records.js';
import { type NodeProgress, readProgress, writeProgress } from './node-progress.js';
import { type PeerCaSetting, peerCaProcedure } from './peer-ca.js';
import { atStep, isBefore, nextMove, type Viewpoint, withAck, withObstacle } from './plan.js';
import { NotItsTurn, type Procedure } from './procedure.js';
import { KEY_NAMES, ROTATING, ROTATION_KEY, type Rotation, readRotation, type Step } from './record.js';
import { secretsKeyProcedure } from './secrets-key.js';

const POLL_MS = 100;
const RETRY_MS = 500;
/** In case the event of a new rotation was missed. */
const IDLE_MS = 60_000;

interface RotatorSetting extends PeerCaSetting {
  node: string;
  /** Absent on a lone node. */
  cluster: ClusterNode | undefined;
  store: Store;
  mirror: Mirror;
  events: EventRecorder;
  log: Logger;
}

/** A daemon's part in rotations. All that it knows is in the store and on its disk, so the next one carries on. */
export class Rotator {
  readonly #folder: string;

  constructor(private readonly setting: RotatorSetting) {
    this.#folder = setting.cluster ? setting.paths.cluster : setting.paths.store;
  }

  /** Resolves once the signal is aborted. */
  async run(signal: AbortSignal): Promise<void> {
    const { mirror, log } = this.setting;
    const woken = new Notifier();
    let wakes = 0;
    const unsubscribe = mirror.subscribe(({ kind, after }) => {
      if (kind !== eventKind.name || (after as Event | undefined)?.spec.reason !== ROTATING) return;
      wakes += 1;
      woken.notify();
    });
    for (let fault: string | undefined; !signal.aborted; ) {
      const seen = wakes;
      const pauseMs = await this.#move(signal).catch((error: unknown) => {
        if (!signal.aborted && !(error instanceof StoreUnavailable) && messageOf(error) !== fault)
          log.warn(`cannot go on with a rotation yet: ${messageOf(error)}`);
        fault = messageOf(error);
        return RETRY_MS;
      });
      if (wakes === seen) await woken.within(pauseMs, signal).catch(() => {});
    }
    unsubscribe();
  }

  /** Gives the time until the next move. */
  async #move(signal: AbortSignal): Promise<number> {
    const { store, mirror, node } = this.setting;
    // A store that the daemon has refused to load is not to be acted on.
    await mirror.reached(1, signal);
    const { rotation, unchanged } = await readRotation(store);
    // So the members are known as of the record, and no copy of an object is older than its resealing.
    await mirror.reached(unchanged.revision, signal);
    const viewpoint = this.#viewpoint();
    const move = nextMove(rotation, viewpoint);
    if (!rotation || move.type === 'rest') return IDLE_MS;
    if (move.type === 'wait') return POLL_MS;
    try {
      if (move.type === 'advance') await this.#advance(rotation, move.to, viewpoint.nodes, signal);
      else {
        const recipient = await this.#take(rotation, signal);
        await this.#amend(rotation, (latest) => withAck(latest, node, recipient));
      }
      return 0;
    } catch (error) {
      if (signal.aborted || error instanceof StoreUnavailable) throw error;
      const obstacle = error instanceof NotItsTurn ? undefined : messageOf(error);
      await this.#amend(rotation, (latest) => withObstacle(latest, node, obstacle));
      if (obstacle === undefined) return POLL_MS;
      throw error;
    }
  }

  #viewpoint(): Viewpoint {
    const { node: self, cluster } = this.setting;
    if (!cluster) return { self, nodes: [self], leader: self };
    return { self, nodes: Object.keys(cluster.membership.members), leader: cluster.membership.leader };
  }

  #procedureOf({ key }: Rotation): Procedure {
    const { cluster, paths } = this.setting;
    if (cluster && key === 'peer-ca') return peerCaProcedure(cluster, this.setting);
    const save = (keyring: Keyring): Promise<void> =>
      cluster ? amendIdentity(paths, cluster.identity, keyring) : writeKeyring(keyringFile(paths), keyring);
    return secretsKeyProcedure({ ...this.setting, save });
  }

  /** Gives the public key that this node offers, in the step for that. */
  async #take(rotation: Rotation, signal: AbortSignal): Promise<string | undefined> {
    const { id, serial, step } = rotation;
    const found = readProgress(this.#folder);
    const progress = found?.id === id ? found : undefined;
    if (step === 'prepare') {
      const privateKey = progress?.privateKey ?? newSealKey();
      await writeProgress(this.#folder, { id, serial, step, privateKey });
      return publicSealKey(privateKey);
    }
    // After `cluster recover` on a copy of the store that was behind, the new key may be another than it has accepted.
    const isDue = isBefore(progress, rotation) || (step === 'accept' && progress?.step === step);
    if (step === 'done' || !isDue) return undefined;
    await this.#procedureOf(rotation).take(step, this.#unwrap(rotation, progress), rotation, signal);
    const privateKey = step === 'drop' ? undefined : progress?.privateKey;
    await writeProgress(this.#folder, { id, serial, step, privateKey });
    return undefined;
  }

  #unwrap({ id, wrapped }: Rotation, progress: NodeProgress | undefined): string {
    const newKey = unseal(own(wrapped, this.setting.node) ?? '', id, progress?.privateKey ?? '');
    if (newKey) return newKey.toString();
    throw new KedgeError(
      'precondition',
      `it cannot read the new key, as its rotation.json in ${this.#folder} is lost; put that back, or remove the node`,
    );
  }

  async #advance(rotation: Rotation, to: Step, nodes: readonly string[], signal: AbortSignal): Promise<void> {
    const { store, events } = this.setting;
    const procedure = this.#procedureOf(rotation);
    const next = atStep(rotation, to, nodes);
    if (to === 'accept') {
      const newKey = Buffer.from(await procedure.newKey());
      const wrap = (node: string): string => seal(newKey, rotation.id, own(rotation.recipients, node) ?? '');
      next.wrapped = Object.fromEntries(nodes.map((node) => [node, wrap(node)]));
    } else if (to === 'drop') {
      await procedure.cleanStore(signal);
      next.cleanAt = await store.revision();
    } else if (to === 'done' && rotation.cleanAt) await store.compact(rotation.cleanAt);
    if (!(await this.#amend(rotation, () => next)) || to !== 'done') return;
    events.record(
      { kind: clusterKind.name, metadata: { name: CLUSTER_OBJECT } },
      { type: 'Normal', reason: 'Rotated', message: `Every node has replaced ${KEY_NAMES[rotation.key]}.` },
    );
  }

  /** Changes the record, unless it has gone on to another step. Returns whether it did. */
  async #amend({ id, step }: Rotation, change: (latest: Rotation) => Rotation): Promise<boolean> {
    const { store } = this.setting;
    for (;;) {
      const { rotation, unchanged } = await readRotation(store);
      const changed = rotation?.id === id && rotation.step === step ? change(rotation) : rotation;
      if (sameJson(changed, rotation)) return false;
      const operations = [{ key: ROTATION_KEY, value: JSON.stringify(changed) }];
      if ((await store.transact({ preconditions: [unchanged], operations })).succeeded) return true;
    }
  }
}
