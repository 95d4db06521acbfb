import { gitSourceKind } from '../../../crds/source.js';
import { Caller } from '../../access/caller.js';
import { secretPathOf } from '../../config/language/object-path.js';
import { readData } from '../../secrets/data-reader.js';
import { objectKey, revised } from '../../store/objects.js';
import { writeAudited } from '../audit.js';
import { catchUp, type WriteServices } from '../context.js';
import { retryingConflicts } from '../retry.js';
import { tokenIn } from '../webhook-token.js';

const WEBHOOK = new Caller('webhook', []);

export type PushOutcome = 'ordered' | 'suspended' | 'gone';

/** A source that takes deliveries, with its token or why it has none. */
export interface Webhook {
  uid: string;
  token?: string;
  fault?: string;
}

/** From the mirror alone, so that a stranger never makes the store work. */
export function webhookOf({ mirror, vault }: WriteServices, name: string): Webhook | undefined {
  const source = mirror.get(gitSourceKind, objectKey({ name }));
  if (source?.spec.webhook_secret === undefined) return undefined;
  const [{ uid }, path] = [source.metadata, secretPathOf(source.spec.webhook_secret)];
  return { uid, ...tokenIn(readData(mirror, vault, path), path) };
}

/**
 * A new generation makes whichever node syncs the source look at once. Its orders stay as they are, so an
 * operator's confirmation is neither given, repeated nor withdrawn.
 */
export function reportPush(
  services: WriteServices,
  { name, uid }: { name: string; uid: string },
  signal: AbortSignal,
): Promise<PushOutcome> {
  return retryingConflicts(signal, async () => {
    await catchUp(services, signal);
    const source = services.mirror.get(gitSourceKind, objectKey({ name }));
    if (source?.metadata.uid !== uid || source.metadata.deletionTimestamp || !source.spec.webhook_secret)
      return 'gone';
    if (source.spec.suspend) return 'suspended';
    await writeAudited({ ...services, caller: WEBHOOK, role: 'guest' }, [
      { object: revised(source, {}), reason: 'Ordered', message: 'A webhook asked for a fetch.' },
    ]);
    return 'ordered';
  });
}
