import { type Instance, instanceKind } from '../../crds/instance.js';
import type { StateSerial } from '../recovery/state-serial.js';
import type { Mirror, ObjectChange } from '../runtime/mirror.js';
import { settlesWithin } from '../util/time.js';

/** Changes come in bursts, which share one advance. */
const DELAY_MS = 200;
/** A daemon that is stopping does not wait longer for a store that is down. */
const LAST_WAIT_MS = 500;

/** Advances the serial as the daemon starts and stops, and after each change that concerns this node. */
export function keepSerial(
  serial: StateSerial,
  mirror: Mirror,
  member: string | undefined,
): () => Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  let last: Promise<void> = Promise.resolve();
  // One that fails is made up for by the next.
  const advance = (): Promise<void> => {
    timer = undefined;
    last = last.then(() => serial.advance()).catch(() => {});
    return last;
  };
  const concernsNode = ({ kind, before, after }: ObjectChange): boolean =>
    !member ||
    !mirror.isLoaded ||
    (kind === instanceKind.name &&
      ((after ?? before) as Instance).spec.node === member &&
      before?.metadata.generation !== after?.metadata.generation);
  const unsubscribe = mirror.subscribe((change) => {
    if (!timer && concernsNode(change)) timer = setTimeout(advance, DELAY_MS);
  });
  return async () => {
    unsubscribe();
    clearTimeout(timer);
    await settlesWithin(advance(), LAST_WAIT_MS);
  };
}
