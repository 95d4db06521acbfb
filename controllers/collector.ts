import { clusterKind } from '../crds/cluster.js';
import type { KedgeObject } from '../crds/meta.js';
import { Caller } from '../src/access/caller.js';
import { hasCode } from '../src/errors.js';
import { kindIn, kindsIn } from '../src/kinds/defined-kinds.js';
import type { WriteServices } from '../src/operations/context.js';
import { beginDeletion } from '../src/operations/objects/delete.js';
import { ownerOf } from '../src/operations/objects/owners.js';
import {
  type Controller,
  done,
  type Outcome,
  type Pass,
  retry,
  type Wake,
} from '../src/runtime/controller.js';
import { objectKey, splitStoreKey, storeKey } from '../src/store/objects.js';
import { getOrAdd } from '../src/util/records.js';
import { isFrozen } from './source/inventory.js';

const CALLER = new Caller('collector', ['root']);

/**
 * Deletes the objects whose owners have all gone, as `kedge delete` would, and so keeps their data. Its keys are those
 * of the store, as an object of any kind may have owners.
 */
export class OwnerCollector implements Controller {
  readonly name = 'collector';
  /** It has no kind of its own, and wakes its keys itself. */
  readonly kind = clusterKind;
  readonly reads = [];
  readonly writes = [];
  readonly passTimeoutMs = 60_000;
  /** By the uid of the owner. */
  readonly #dependents = new Map<string | undefined, Set<string>>();
  #unsubscribe = (): void => {};

  constructor(private readonly services: WriteServices) {}

  handles(): boolean {
    return false;
  }

  start(wake: Wake): void {
    const { mirror } = this.services;
    for (const object of kindsIn(mirror).all.flatMap((kind) => mirror.list(kind)))
      this.#remember(object, wake);
    this.#unsubscribe = mirror.subscribe(({ before, after }) => {
      if (before) this.#forget(before);
      if (after) this.#remember(after, wake);
      // After a lost watch, a namesake may have taken an owner's place in one change.
      if (before && before.metadata.uid !== after?.metadata.uid)
        for (const dependent of this.#dependents.get(before.metadata.uid) ?? []) wake(dependent);
    });
  }

  stop(): void {
    this.#unsubscribe();
    this.#dependents.clear();
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const { kind, key: within } = splitStoreKey(key);
    // A pass may begin while the mirror is taking in a transaction, and has an object but not yet its owner.
    await Promise.resolve();
    const object = this.#find(kind, within);
    if (!object?.metadata.ownerReferences || object.metadata.deletionTimestamp || isFrozen(object))
      return done;
    const { namespace = '', name, uid, resourceVersion, ownerReferences } = object.metadata;
    if (ownerReferences.some((owner) => ownerOf(this.services.mirror, object, owner))) return done;
    try {
      const api = { ...this.services, caller: CALLER, role: 'admin' } as const;
      await beginDeletion(api, { ref: { kind, namespace, name }, uid, resourceVersion }, pass.signal);
      return done;
    } catch (error) {
      // Its change wakes it again.
      if (hasCode(error, 'not-found', 'conflict')) return done;
      if (hasCode(error, 'precondition')) return retry(String(error));
      throw error;
    }
  }

  #remember({ kind, metadata }: KedgeObject, wake: Wake): void {
    if (!metadata.ownerReferences) return;
    const key = storeKey(kind, objectKey(metadata));
    for (const { uid } of metadata.ownerReferences) getOrAdd(this.#dependents, uid, () => new Set()).add(key);
    wake(key);
  }

  #forget({ kind, metadata }: KedgeObject): void {
    for (const { uid } of metadata.ownerReferences ?? []) {
      const dependents = this.#dependents.get(uid);
      dependents?.delete(storeKey(kind, objectKey(metadata)));
      if (dependents?.size === 0) this.#dependents.delete(uid);
    }
  }

  #find(kindName: string, key: string): KedgeObject | undefined {
    const kind = kindIn(this.services.mirror, kindName);
    return kind && this.services.mirror.get(kind, key);
  }
}
