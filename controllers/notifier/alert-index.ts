import { instanceKind } from '../../crds/instance.js';
import type { KedgeObject } from '../../crds/meta.js';
import { kindsIn } from '../../src/kinds/defined-kinds.js';
import type { Reader } from '../../src/runtime/controller.js';
import type { ObjectChange } from '../../src/runtime/mirror.js';
import { objectKey, storeKey } from '../../src/store/objects.js';
import { sameJson } from '../../src/util/records.js';
import { type Alert, alertsOf } from './alerts.js';

/** The alerts of all objects, kept current change by change, so that no pass has to look at those that are well. */
export class AlertIndex {
  readonly #alerts = new Map<string, Alert[]>();

  constructor(reader: Reader) {
    for (const kind of kindsIn(reader).all.filter(({ hasStatus }) => hasStatus))
      for (const object of reader.list(kind))
        this.take({ kind: kind.name, key: objectKey(object.metadata), after: object });
  }

  /** Gives whether the object's alerts have changed. */
  take({
    kind,
    key,
    after,
  }: Pick<ObjectChange, 'kind' | 'key'> & { after: KedgeObject | undefined }): boolean {
    // Its service speaks for it.
    if (kind === instanceKind.name) return false;
    const [id, alerts] = [storeKey(kind, key), after ? alertsOf(after) : []];
    if (alerts.length === 0) return this.#alerts.delete(id);
    const isNews = !sameJson(this.#alerts.get(id), alerts);
    this.#alerts.set(id, alerts);
    return isNews;
  }

  list(): Alert[] {
    return [...this.#alerts.values()].flat();
  }
}
