import * as z from 'zod/mini';
import { formatPath } from '../../../src/config/language/object-path.js';
import { overlap } from '../../../src/drivers/replication.js';
import type { Link } from '../../../src/drivers/sync-link.js';
import { messageOf } from '../../../src/errors.js';
import { Notifier } from '../../../src/util/notifier.js';
import { driverView } from '../local/driver-view.js';
import type { LocalInstance, NodeServices } from '../local/local-instance.js';
import { declare, takesActions } from '../model/declared.js';
import { isSync, type Sync, targetsOf } from '../model/jobs.js';
import { receivingFor } from './records.js';
import { noteVolumeCopies, volumesBelow } from './volume-copies.js';

const openingSchema = z.object({
  path: z.object({ namespace: z.string(), kind: z.string(), name: z.string() }),
  uid: z.string(),
  rid: z.string(),
  driver: z.string(),
  /** The sender has stopped writing. */
  isLast: z.boolean(),
  /** By name, where the volumes that are sent whole lie below the source. */
  volumes: z._default(z.record(z.string(), z.string()), {}),
});
/** The first note on a link. It names a resource, and never a destination. */
export type Opening = z.infer<typeof openingSchema>;

/** The last note, from the receiver: the volumes that it now has a copy of. */
export const closingSchema = z.object({ volumes: z.array(z.string()) });
type Closing = z.infer<typeof closingSchema>;

interface Transfer {
  local: LocalInstance;
  destination: string;
  link: Link;
}

/** The destination is the instance's own, or that of a volume which it uses. */
function concerns({ local: receiver, destination }: Transfer, local: LocalInstance): boolean {
  if (local === receiver) return true;
  if (local.path.kind !== 'vol' || local.path.namespace !== receiver.path.namespace) return false;
  return local
    .resources()
    .some(({ config: { texts } }) =>
      [texts.dev, texts.mnt, texts.path].some((place) => place && overlap(place, destination)),
    );
}

function isActive(local: LocalInstance): boolean {
  return Object.keys(local.ledger.started).some((rid) => !local.running(rid)?.values.standby);
}

/** The transfers that this node is receiving. No instance is acted on while one writes to its data. */
export class SyncReceiver {
  readonly #open = new Set<Transfer>();
  readonly #paused = new Set<LocalInstance>();
  readonly #changed = new Notifier();

  constructor(private readonly node: NodeServices) {}

  /**
   * Resolves once nothing is being received for the instance, and keeps it so until the result is called.
   * What is urgent ends the transfers, as their sender may be dead.
   */
  async pauseFor(local: LocalInstance, isUrgent: boolean, signal: AbortSignal): Promise<() => void> {
    const open = (): Transfer[] => [...this.#open].filter((transfer) => concerns(transfer, local));
    const release = (): void => {
      this.#paused.delete(local);
      this.#changed.notify();
    };
    this.#paused.add(local);
    for (const { link } of isUrgent ? open() : [])
      link.close(new Error('the receiving node needs its data itself'));
    await this.#changed
      .until(() => open().length === 0, signal)
      .catch((error: unknown) => {
        release();
        throw error;
      });
    return release;
  }

  async receive(from: string, link: Link): Promise<void> {
    const opening = openingSchema.parse(await link.hear());
    const name = formatPath(opening.path);
    const local = this.node.neighbours().find(({ path }) => formatPath(path) === name);
    if (!local) throw new Error(`the receiver has no instance of ${name}`);
    let volumes: string[];
    try {
      const sync = local.resolved(this.#admitted(local, from, opening)) as Sync;
      const { replication } = sync.driver;
      const transfer = { local, link, destination: replication.destination?.(sync.values) ?? '' };
      await this.#takeTurn(transfer, () => this.#admitted(local, from, opening));
      try {
        await link.say({});
        const view = driverView(local, sync, { signal: link.signal, shutdown: this.node.shutdown });
        await replication.receive?.(view, { ...receivingFor(local, opening.rid, from), link });
        // Both nodes now hold the same, so the old owner counts as a copy of this one.
        const snapshot = { source: replication.source(sync.values), at: Date.now() };
        if (opening.isLast)
          await local.dataLedger.noteSync(opening.rid, { snapshot, reached: [from], faults: {} });
        const here = Object.entries(volumesBelow(local, transfer.destination));
        volumes = here.flatMap(([volume, place]) => (opening.volumes[volume] === place ? volume : []));
        await noteVolumeCopies(local, volumes, from, false);
      } finally {
        this.#open.delete(transfer);
        this.#changed.notify();
        for (const other of this.node.neighbours())
          if (concerns(transfer, other)) other.observations.invalidate();
        local.observations.markStale(opening.rid);
      }
      local.log(opening.rid, `received from ${from}`);
      await link.say({ volumes } satisfies Closing);
    } catch (error) {
      local.log(
        undefined,
        `did not receive from ${from}: ${local.withoutSecrets(messageOf(error))}`,
        'warning',
      );
      throw error;
    }
  }

  async #takeTurn(transfer: Transfer, assertAdmitted: () => void): Promise<void> {
    const rivals = (): Transfer[] =>
      [...this.#open].filter((other) => overlap(other.destination, transfer.destination));
    // A sender has one transfer at a time, so an earlier one is of a connection that has died.
    for (const { local, link } of rivals())
      if (local === transfer.local) link.close(new Error('a newer transfer has begun'));
    while (rivals().length > 0 || [...this.#paused].some((local) => concerns(transfer, local)))
      await this.#changed.next(transfer.link.signal);
    assertAdmitted();
    const user = this.node.neighbours().find((local) => concerns(transfer, local) && isActive(local));
    if (user) throw new Error(`${formatPath(user.path)} is active on the receiver`);
    const diverged = this.node
      .neighbours()
      .find((local) => concerns(transfer, local) && hasDataOfItsOwn(local));
    if (diverged)
      throw new Error(
        `the copy of ${formatPath(diverged.path)} on the receiver was written apart, and is not overwritten`,
      );
    this.#open.add(transfer);
  }

  #admitted({ declared, spec, path, configError }: LocalInstance, from: string, opening: Opening): Sync {
    const name = formatPath(path);
    if (!declared || !spec) throw new Error(`${name} is not valid on the receiver: ${configError}`);
    const own = this.node.peers.instanceOn(path, spec.node);
    if (spec.owner.uid !== opening.uid || !own || own.metadata.deletionTimestamp)
      throw new Error(`the receiver has no instance of ${name}`);
    if (!this.node.peers.instanceOn(path, from)?.spec.claim) throw new Error(`${from} does not hold ${name}`);
    if (own.spec.claim) throw new Error(`${name} is active on the receiver`);
    const sync = declared.resources.get(opening.rid);
    if (!sync || !isSync(sync) || !sync.driver.replication.receive || sync.config.driver !== opening.driver)
      throw new Error(`${name} declares no such sync on the receiver`);
    if (!takesActions(sync) || declared.object.disable)
      throw new Error(`${opening.rid} is disabled on the receiver`);
    const { evaluator } = declared;
    const asSender = declare(evaluator.as(from), evaluator.catalog as Parameters<typeof declare>[1]);
    const theirs = asSender.resources.get(opening.rid);
    if (!theirs || !isSync(theirs) || !targetsOf(asSender, theirs).includes(spec.node))
      throw new Error(`${spec.node} is no target of ${opening.rid} on ${from}`);
    return sync;
  }
}

/** Its data does not descend from the same first start as that in use, and no sync has ever joined the two. */
function hasDataOfItsOwn({ dataLedger, spec }: LocalInstance): boolean {
  const { turn, copies, origin } = dataLedger.state;
  return turn !== undefined && !copies && spec?.origin !== origin;
}
