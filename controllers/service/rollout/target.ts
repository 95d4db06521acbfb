import type { KeywordSpec } from '../../../crds/keywords.js';
import type { RolloutOrders } from '../../../crds/orders.js';
import {
  type RolloutStatus,
  revisionInForce,
  type Service,
  serviceKind,
  specInForce,
} from '../../../crds/service.js';
import { digestsOf, kindOfUse, pathOfUse, shortDigest } from '../../../src/config/data-uses.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { type RolloutSettings, rolloutKeywords } from '../../../src/config/keywords/rollout.js';
import type { DataUse } from '../../../src/config/language/keyword.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { fingerprinted } from '../../../src/secrets/secret-fields.js';
import type { Vault } from '../../../src/secrets/vault.js';
import { objectKey } from '../../../src/store/objects.js';

/** What a service's instances are to run, and by which rules it reaches them. */
export interface Target {
  id: string;
  /** Absent for a slice or a volume, which have no history. */
  revision?: number;
  /** Added to the spec, so that changed data rolls out as a changed spec does. */
  stamp?: Pick<KeywordSpec, 'data_digest'>;
  data: RolloutStatus['data'];
  /** Absent unless a `rollout_*` keyword is written. Only then do instances stand trial. */
  settings?: RolloutSettings;
  /** Its scaler decides on canaries and rollbacks. */
  isSlice: boolean;
  orders: RolloutOrders;
  /** As the status last had it. */
  before: RolloutStatus | undefined;
}

export function targetOf(
  service: Service,
  {
    values,
    specDigest,
    watchedData = [],
  }: { values: ObjectValues; specDigest?: string; watchedData?: DataUse[] },
  reader: Reader,
  vault: Vault,
): Target {
  const { namespace, scalerUid } = service.metadata;
  const spec = specInForce(service);
  const isSlice = scalerUid !== undefined;
  const read = (use: DataUse) => reader.get(kindOfUse(use), objectKey({ namespace, name: use.name }));
  const uses = isSlice ? [] : watchedData;
  const stamp =
    uses.length > 0
      ? { data_digest: shortDigest(digestsOf(uses, (use) => fingerprinted(read(use), vault))) }
      : undefined;
  const versions = uses.map((use) => [pathOfUse(use), Number(read(use)?.metadata.resourceVersion ?? 0)]);
  return {
    id: stamp ? shortDigest([specDigest, stamp]) : (specDigest ?? ''),
    revision: isSlice || service.kind !== serviceKind.name ? undefined : revisionInForce(service),
    stamp,
    data: stamp && Object.fromEntries(versions),
    settings: Object.keys(rolloutKeywords).some((name) => name in spec) ? values : undefined,
    isSlice,
    orders: service.orders?.rollout ?? {},
    before: service.status?.rollout,
  };
}
