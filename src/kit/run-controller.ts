import { hostname } from 'node:os';
import { type Logger, pino } from 'pino';
import { ROOT_NAMESPACE } from '../../crds/meta.js';
import { KedgeClient } from '../client/client.js';
import { kindsAt } from '../client/kinds.js';
import { invalid, ShuttingDown } from '../errors.js';
import type { LeaseHold } from '../gen/kedge/v1/object.js';
import { ControllerRunner } from '../runtime/runner.js';
import { sameJson } from '../util/records.js';
import { Cache } from './cache.js';
import type { DefinedKind } from './define-kind.js';
import { KitPass } from './kit-pass.js';
import { Leadership } from './leadership.js';
import { type Behaviour, Reconciler } from './reconciler.js';

const DEFAULT_LEASE_MS = 10_000;

export interface ControllerOptions<K extends DefinedKind> extends Behaviour<K> {
  /** The other kinds that it reads or owns, such as `Secret`. */
  reads?: string[];
  /** Only the objects of this namespace, which then has the lease too. */
  namespace?: string;
  /** A replica that dies is replaced after this long. */
  leaseMs?: number;
  /** Unset, the daemon of this host. */
  client?: KedgeClient;
  log?: Logger;
  /** Ends the controller. Unset, SIGTERM and SIGINT do. */
  signal?: AbortSignal;
}

interface Term {
  client: KedgeClient;
  log: Logger;
  lease: LeaseHold;
  signal: AbortSignal;
}

/** Only if it differs, so that a controller without the role root runs where an operator has stored it. */
async function installDefinition(
  { definition }: DefinedKind,
  { client, lease, signal }: Term,
): Promise<void> {
  const stored = (await kindsAt(client, { signal })).find(definition.spec.names.kind)?.definition;
  if (sameJson(stored, definition.spec)) return;
  await client.apply([{ manifest: definition }], { lease, signal });
}

/** The cache is filled anew for each term, so that no pass goes by what an earlier leader has since changed. */
async function lead<K extends DefinedKind>(options: ControllerOptions<K>, term: Term): Promise<never> {
  const { client, signal } = term;
  await installDefinition(options.kind, term);
  const kinds = await kindsAt(client, { signal });
  const [own, ...others] = [options.kind.definition.spec.names.kind, ...(options.reads ?? [])].map((name) => {
    const kind = kinds.find(name);
    if (!kind) throw invalid(`the controller reads ${name}, and there is no such kind`);
    return kind;
  });
  if (!own) throw invalid('the controller has no kind');
  const cache = new Cache();
  const runner = new ControllerRunner(new Reconciler(own, options, cache), {
    mirror: cache,
    newPass: (setup) => new KitPass({ ...term, cache, kinds }, setup),
  });
  const unsynced = new Set([own, ...others]);
  const watches = [...unsynced].map((kind) =>
    cache.follow(
      client,
      { kind: kind.name, namespace: kind.namespaced ? options.namespace : undefined },
      signal,
      () => {
        if (!unsynced.delete(kind) || unsynced.size > 0) return;
        cache.changes.add((change) => runner.onChange(change));
        runner.start();
      },
    ),
  );
  try {
    await Promise.race(watches);
    throw new Error('a watch has ended');
  } finally {
    for (const watch of watches) watch.catch(() => {});
    await runner.stop();
  }
}

function untilTerminated(): AbortSignal {
  const ending = new AbortController();
  for (const name of ['SIGTERM', 'SIGINT']) process.once(name, () => ending.abort(new ShuttingDown()));
  return ending.signal;
}

/** Runs a controller until its signal. Any number of replicas may do so, and one of them works. */
export async function runController<K extends DefinedKind>(options: ControllerOptions<K>): Promise<void> {
  const { client = new KedgeClient(), signal = untilTerminated(), log = pino({ base: null }) } = options;
  const leadership = new Leadership({
    client,
    log,
    lease: {
      namespace: options.namespace ?? ROOT_NAMESPACE,
      name: options.kind.definition.spec.names.kind.toLowerCase(),
    },
    holder: `${hostname()}/${process.pid}`,
    durationMs: options.leaseMs ?? DEFAULT_LEASE_MS,
  });
  try {
    await leadership.run(
      (lease, ownSignal) => lead(options, { client, log, lease, signal: ownSignal }),
      signal,
    );
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    if (!options.client) client.close();
  }
}
