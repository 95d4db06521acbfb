import type { Manifest } from '../../crds/meta.js';
import type { Service } from '../../crds/service.js';
import { runnableKind } from '../../crds/volume.js';
import { configured, Evaluator } from '../config/evaluator.js';
import { fieldPath, layoutOf } from '../config/language/sections.js';
import type { Problem } from '../errors.js';
import type { AdmissionContext } from './admit.js';

/** The store knows which copy of a replicated disk is current by the disk's name alone. */
export function renameProblems(
  next: Manifest,
  previous: Manifest | undefined,
  context: AdmissionContext,
): Problem[] {
  const { evalContext, catalog } = context;
  const reports = Object.values((previous as Service | undefined)?.status?.instances ?? {});
  const inUse = reports.flatMap(({ resources }) =>
    Object.values(resources).flatMap(({ drbd }) => (drbd?.disk ? drbd.name : [])),
  );
  if (!previous || !runnableKind(next.kind) || inUse.length === 0) return [];
  const [before, after] = [previous, next].map(
    (object) => new Evaluator(configured(object), evalContext, catalog),
  ) as [Evaluator, Evaluator];
  const nameOf = (evaluator: Evaluator, rid: string): string | undefined =>
    evaluator.resourceIds().includes(rid) && catalog.driver(evaluator.driverId(rid))?.isReplicatedDisk
      ? evaluator.value(rid, 'res')?.text
      : undefined;
  return after.resourceIds().flatMap((rid) => {
    const [old = '', wanted] = [nameOf(before, rid), nameOf(after, rid)];
    if (!wanted || wanted === old || !inUse.includes(old)) return [];
    return {
      path: fieldPath(layoutOf('svc'), rid, 'res'),
      message: `it is ${old}, and cannot change while the copies exist`,
    };
  });
}
