import type { KedgeObject } from '../../../crds/meta.js';
import { type Revision, revisionKind, revisionName } from '../../../crds/revision.js';
import { declaredRevisionOf, type Service, specInForce } from '../../../crds/service.js';
import { sameSpec } from '../../config/language/sections.js';
import { changedKeywords } from '../../config/spec-changes.js';
import { LIMITS } from '../../limits.js';
import type { Reader } from '../../runtime/controller.js';
import { markedForDeletion, newObject, objectKey } from '../../store/objects.js';

// A service's history. It is written in the same transaction as the spec, so no change goes unrecorded.

const MOST_CHANGES_KEPT = 100;

type Authorship = Pick<Revision['spec'], 'by' | 'commit'>;

function storedUnder(
  { metadata: { namespace, name } }: Service,
  number: number,
  reader: Reader,
): Revision | undefined {
  return reader.get(revisionKind, objectKey({ namespace, name: revisionName(name, number) }));
}

/** One that an earlier service of the same name has left behind does not count. */
export function revisionOf(service: Service, number: number, reader: Reader): Revision | undefined {
  const found = storedUnder(service, number, reader);
  return found?.spec.owner.uid === service.metadata.uid ? found : undefined;
}

/** Oldest first. */
export const revisionsOf = (service: Service, reader: Reader): Revision[] =>
  (service.metadata.revisions ?? []).flatMap((number) => revisionOf(service, number, reader) ?? []);

function newRevision(
  service: Service,
  fields: Authorship & { number: number; changed: string[] },
  reader: Reader,
): Revision {
  const { namespace, name, uid } = service.metadata;
  const fits = Buffer.byteLength(JSON.stringify(service.spec)) <= LIMITS.revisionSpecBytes;
  const revision = newObject(
    revisionKind,
    { namespace, name: revisionName(name, fields.number) },
    {
      owner: { name, uid },
      ...fields,
      changed: fields.changed.slice(0, MOST_CHANGES_KEPT),
      config: fits ? service.spec : undefined,
    },
  );
  const resourceVersion = storedUnder(service, fields.number, reader)?.metadata.resourceVersion ?? '0';
  return { ...revision, metadata: { ...revision.metadata, resourceVersion } };
}

/** The Revisions that are kept, and those of the spec and of a rollback if a restore or an earlier release has left them without. */
export function historyOf(service: Service, reader: Reader): Revision[] {
  const recorded = revisionsOf(service, reader);
  const pin = service.orders?.rollout?.pin;
  const isPinRecorded = !pin || recorded.some(({ spec }) => spec.number === pin.revision);
  const pinned = isPinRecorded
    ? []
    : newRevision({ ...service, spec: specInForce(service) }, { number: pin.revision, changed: [] }, reader);
  return [recorded, pinned, unrecordedRevision(service, reader) ?? []]
    .flat()
    .sort((a, b) => a.spec.number - b.spec.number);
}

function unrecordedRevision(service: Service, reader: Reader): Revision | undefined {
  const number = declaredRevisionOf(service);
  const last = revisionOf(service, number, reader)?.spec;
  if (last && (!last.config || sameSpec(last.config, service.spec))) return undefined;
  const changed = last?.config ? changedKeywords(last.config, service.spec) : [];
  return newRevision(service, { number: last ? number + 1 : number, changed }, reader);
}

/**
 * For a service whose spec is new or has changed: the service as it is to be stored, and the Revisions to write
 * and to delete with it.
 */
export function withRevision(
  next: Service,
  previous: Service | undefined,
  authorship: Authorship,
  reader: Reader,
): { service: Service; revisions: KedgeObject[] } {
  const earlier = previous ? historyOf(previous, reader) : [];
  const number = (earlier.at(-1)?.spec.number ?? 0) + 1;
  const changed = previous ? changedKeywords(previous.spec, next.spec) : [];
  const all = [...earlier, newRevision(next, { number, changed, ...authorship }, reader)];
  const needed = [previous?.status?.rollout?.proven?.at(-1), previous?.orders?.rollout?.pin?.revision];
  const dropped = all.slice(0, -LIMITS.revisions).filter(({ spec }) => !needed.includes(spec.number));
  const kept = all.filter((one) => !dropped.includes(one));
  const isStored = (one: Revision): boolean => storedUnder(next, one.spec.number, reader) === one;
  return {
    service: { ...next, metadata: { ...next.metadata, revisions: kept.map(({ spec }) => spec.number) } },
    revisions: [...kept.filter((one) => !isStored(one)), ...dropped.filter(isStored).map(markedForDeletion)],
  };
}
