import * as z from 'zod/mini';
import { formatPath } from '../../../src/config/language/object-path.js';
import { overlap } from '../../../src/drivers/replication.js';
import type { Link } from '../../../src/drivers/sync-link.js';
import { messageOf } from '../../../src/errors.js';
import { Notifier } from '../../../src/util/notifier.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer } from '../local/observations.js';
import { declare, takesActions } from '../model/declared.js';
import { isSync, type Sync, type SyncPeers, targetsOf } from '../model/sync-targets.js';
import { noteCopy, receivingFor, recordOf } from './records.js';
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

interface Receiver {
  local: LocalInstance;
  observer: Observer;
}

interface Receipt {
  local: LocalInstance;
  destination: string;
  link: Link;
}

/** The destination is the instance's own, or that of a volume which it uses. */
function concerns({ local: receiver, destination }: Receipt, local: LocalInstance): boolean {
  if (local === receiver) return true;
  if (local.path.kind !== 'vol' || local.path.namespace !== receiver.path.namespace) return false;
  return local
    .resources()
    .some(({ config: { texts } }) =>
      [texts.dev, texts.mnt, texts.path].some((place) => place && overlap(place, destination)),
    );
}

function isActive(local: LocalInstance): boolean {
  return Object.keys(local.ledger.run.started).some((rid) => !local.running(rid)?.values.standby);
}

/** The transfers that this node is receiving. No instance is acted on while one writes to its data. */
export class Receipts {
  readonly #open = new Set<Receipt>();
  readonly #held = new Set<LocalInstance>();
  readonly #changed = new Notifier();

  constructor(
    private readonly peers: SyncPeers,
    private readonly receivers: () => Receiver[],
    private readonly shutdown: AbortSignal,
  ) {}

  /**
   * Resolves once nothing is being received for the instance, and keeps it so until the result is called.
   * What is urgent ends the transfers, as their sender may be dead.
   */
  async hold(local: LocalInstance, isUrgent: boolean, signal: AbortSignal): Promise<() => void> {
    const open = (): Receipt[] => [...this.#open].filter((receipt) => concerns(receipt, local));
    const release = (): void => {
      this.#held.delete(local);
      this.#changed.notify();
    };
    this.#held.add(local);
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
    const receiver = this.receivers().find(({ local }) => formatPath(local.path) === name);
    if (!receiver) throw new Error(`the receiver has no instance of ${name}`);
    const { local, observer } = receiver;
    let volumes: string[];
    try {
      const sync = observer.resolved(this.#admitted(local, from, opening)) as Sync;
      const { replication } = sync.driver;
      const receipt = { local, link, destination: replication.destination?.(sync.values) ?? '' };
      await this.#takeTurn(receipt, () => this.#admitted(local, from, opening));
      try {
        await link.say({});
        const context = {
          signal: link.signal,
          shutdown: this.shutdown,
          isFoundationUp: true,
          isSelected: false,
        };
        await replication.receive?.(local.forDriver(sync, context), {
          ...receivingFor(receiver, opening.rid, from),
          link,
        });
        // Both nodes now hold the same, so the old owner counts as a copy of this one.
        if (opening.isLast)
          noteCopy(recordOf(local, opening.rid), replication.source(sync.values), from, Date.now());
        await local.ledger.saveDurable();
        const here = Object.entries(volumesBelow(local, receipt.destination));
        volumes = here.flatMap(([volume, place]) => (opening.volumes[volume] === place ? volume : []));
        await noteVolumeCopies(local, volumes, from, false);
      } finally {
        this.#open.delete(receipt);
        this.#changed.notify();
        for (const other of this.receivers())
          if (concerns(receipt, other.local)) other.observer.markAllStale();
        observer.markStale(opening.rid);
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

  async #takeTurn(receipt: Receipt, assertAdmitted: () => void): Promise<void> {
    const rivals = (): Receipt[] =>
      [...this.#open].filter((other) => overlap(other.destination, receipt.destination));
    // A sender has one transfer at a time, so an earlier one is of a connection that has died.
    for (const { local, link } of rivals())
      if (local === receipt.local) link.close(new Error('a newer transfer has begun'));
    while (rivals().length > 0 || [...this.#held].some((local) => concerns(receipt, local)))
      await this.#changed.next(receipt.link.signal);
    assertAdmitted();
    const user = this.receivers().find(({ local }) => concerns(receipt, local) && isActive(local));
    if (user) throw new Error(`${formatPath(user.local.path)} is active on the receiver`);
    const diverged = this.receivers().find(({ local }) => concerns(receipt, local) && hasDataOfItsOwn(local));
    if (diverged)
      throw new Error(
        `the copy of ${formatPath(diverged.local.path)} on the receiver was written apart, and is not overwritten`,
      );
    this.#open.add(receipt);
  }

  #admitted({ declared, spec, path, configError }: LocalInstance, from: string, opening: Opening): Sync {
    const name = formatPath(path);
    if (!declared || !spec) throw new Error(`${name} is not valid on the receiver: ${configError}`);
    const own = this.peers.instanceOn(path, spec.node);
    if (spec.owner.uid !== opening.uid || !own || own.metadata.deletionTimestamp)
      throw new Error(`the receiver has no instance of ${name}`);
    if (!this.peers.instanceOn(path, from)?.spec.claim) throw new Error(`${from} does not hold ${name}`);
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
function hasDataOfItsOwn({ ledger, spec }: LocalInstance): boolean {
  return ledger.turn !== undefined && !ledger.copies && spec?.origin !== ledger.origin;
}
