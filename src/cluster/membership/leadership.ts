import type { Logger } from 'pino';
import { membershipKind } from '../../../crds/membership.js';
import { messageOf } from '../../errors.js';
import type { Mirror } from '../../runtime/mirror.js';
import { preconditionOn } from '../../store/objects.js';
import { type Precondition, type Store, writingThrough } from '../../store/store.js';
import { sleep } from '../../util/time.js';
import { MEMBERSHIP_KEY } from './store.js';

/** Each daemon that takes the lead writes this key. The revision of that write is its term. */
const TERM_KEY = '/kedge/leader';
const RETRY_MS = 50;

/** The store as a leader sees it: no write goes through once another has begun a term. */
function underTerm(store: Store, term: Precondition): Store {
  return writingThrough(store, ({ preconditions, operations }) =>
    store.transact({ preconditions: [...preconditions, term], operations }),
  );
}

async function beginTerm(
  store: Store,
  node: string,
  conditions: Precondition[],
): Promise<Precondition | undefined> {
  const { succeeded, revision } = await store.transact({
    preconditions: conditions,
    operations: [{ key: TERM_KEY, value: node }],
  });
  return succeeded ? { key: TERM_KEY, revision } : undefined;
}

/** Calls `lead` for each time that the membership names this node, with a signal that ends with that time. */
export async function leadWhenNamed(
  { node, store, mirror, log }: { node: string; store: Store; mirror: Mirror; log: Logger },
  lead: (store: Store, signal: AbortSignal) => Promise<void>,
  signal: AbortSignal,
): Promise<void> {
  const membership = () => mirror.get(membershipKind, MEMBERSHIP_KEY);
  const untilNamed = async (isNamed: boolean): Promise<void> => {
    while ((membership()?.spec.leader === node) !== isNamed)
      await mirror.nextChange(membershipKind, MEMBERSHIP_KEY, signal);
  };
  const serveTerm = async (): Promise<void> => {
    await untilNamed(true);
    const term = await beginTerm(store, node, [preconditionOn(membershipKind, MEMBERSHIP_KEY, membership())]);
    // It must know all that earlier leaders wrote before it decides anything.
    await mirror.reached(term?.revision ?? (await store.revision()), signal);
    if (!term) return;
    log.info({ term: term.revision }, 'this node leads the controllers');
    const ending = new AbortController();
    const leading = lead(underTerm(store, term), ending.signal);
    try {
      await Promise.race([untilNamed(false), untilSuperseded(store, term, ending.signal)]);
    } finally {
      ending.abort();
      await leading;
    }
  };
  while (!signal.aborted) {
    await serveTerm().catch((error: unknown) => {
      log.debug(`cannot lead: ${messageOf(error)}`);
      return sleep(RETRY_MS);
    });
  }
}

/** The lead can pass to another node and back between two looks at the membership. */
async function untilSuperseded(store: Store, term: Precondition, signal: AbortSignal): Promise<void> {
  for await (const { changes } of store.watch(TERM_KEY, term.revision, signal))
    if (changes.length > 0) return;
}
