import { secretKind } from '../../../crds/data.js';
import type { KedgeObject } from '../../../crds/meta.js';
import type { GitSpec, Source } from '../../../crds/source.js';
import { gitSourceKind, SOURCE_KINDS } from '../../../crds/source.js';
import { describeObject, secretPathOf } from '../../config/language/object-path.js';
import type { IndexedProblem } from '../../errors.js';
import { ApplyOutcome } from '../../gen/kedge/v1/object_service.js';
import type { Reader } from '../../runtime/controller.js';
import { opened } from '../../secrets/secret-fields.js';
import { objectKey } from '../../store/objects.js';
import type { WriteContext } from '../context.js';
import { tokenIn } from '../webhook-token.js';

const activeSources = (reader: Reader): Source[] =>
  SOURCE_KINDS.flatMap((kind) => reader.list(kind)).filter(({ spec }) => !spec.suspend);

export const isKeptBySource = ({ metadata }: KedgeObject, reader: Reader): boolean =>
  activeSources(reader).some(({ status }) => status?.inventory?.some(({ uid }) => uid === metadata.uid));

/** Tells whoever has changed a source's object by hand that the change will not last. */
export function revertWarnings(
  { mirror, caller }: WriteContext,
  applied: readonly { outcome: ApplyOutcome; object: KedgeObject }[],
): IndexedProblem[] {
  if (!applied.some(({ outcome }) => outcome === ApplyOutcome.CONFIGURED)) return [];
  const sources = activeSources(mirror);
  const owners = new Map(
    sources.flatMap((source) => (source.status?.inventory ?? []).map(({ uid }) => [uid, source] as const)),
  );
  return applied.flatMap(({ outcome, object }, index) => {
    const source = outcome === ApplyOutcome.CONFIGURED && owners.get(object.metadata.uid);
    if (!source) return [];
    // Only root may see sources.
    const name = caller.isRoot ? describeObject(source) : 'a source';
    return {
      index,
      path: [],
      message: `${name} applies this object, and puts back what differs from its own files`,
    };
  });
}

/** Its sender is told nothing of why a delivery is refused, so whoever sets the webhook up is told now. */
export function webhookWarnings(
  { mirror, vault }: WriteContext,
  applied: readonly { object: KedgeObject }[],
): IndexedProblem[] {
  return applied.flatMap(({ object }, index) => {
    const named =
      object.kind === gitSourceKind.name ? (object as Source<GitSpec>).spec.webhook_secret : undefined;
    if (named === undefined) return [];
    const path = secretPathOf(named);
    // The mirror lacks what came in the same apply.
    const secret =
      applied.find(
        ({ object: one }) => one.kind === secretKind.name && objectKey(one.metadata) === objectKey(path),
      )?.object ?? mirror.get(secretKind, objectKey(path));
    const { fault } = tokenIn(secret && opened(secret, vault).spec, path);
    return fault
      ? { index, path: ['spec', 'webhook_secret'], message: `${fault}, so every delivery is refused` }
      : [];
  });
}
