import { currentCondition } from '../../crds/conditions.js';
import { BUILT_IN, findKind } from '../../crds/index.js';
import { leftoversOf } from '../../crds/instance.js';
import type { KedgeObject } from '../../crds/meta.js';
import type { KindRegistry } from '../../crds/registry.js';
import type { Service, ServiceStatus } from '../../crds/service.js';
import { blockingParentOf, dataSeenBy, isBehindOnData, serviceKind } from '../../crds/service.js';
import type { SourceStatus } from '../../crds/source.js';
import type { AppliedObject, KedgeClient } from '../client/client.js';
import { refOf } from '../client/client.js';
import { holdsData } from '../config/language/data.js';
import { describeObject, pathOf } from '../config/language/object-path.js';
import { messageOfCustom } from '../kinds/defined-kinds.js';
import { groupBy } from '../util/records.js';
import { indent } from '../util/text.js';
import { TimedOut, withDeadline } from '../util/time.js';
import { fromWire } from '../wire/objects.js';
import { Reported } from './context.js';
import { tell, tellDisconnected } from './output/terminal.js';

/** Above this many objects, progress is a count and not a line for each. */
const MOST_NARRATED = 20;

/** `latest` is absent once the object has been deleted. What is `blocked` fails once nothing else is pending. */
export type Judge = (
  latest: KedgeObject | undefined,
  original: KedgeObject,
) => 'reached' | 'failed' | 'pending' | 'blocked';

/** The object's present sentence, and the end of the output of a resource that has failed. */
export function explainStatus(object: KedgeObject): string {
  const status = object.status as Partial<ServiceStatus> | undefined;
  if (!findKind(object.kind)) return `${describeObject(object)}: ${messageOfCustom(object)}`;
  const outputs = Object.values(status?.instances ?? {}).flatMap(({ failure }) =>
    failure?.output ? `  the output of ${failure.rid} ends:\n${indent(failure.output, '    ')}` : [],
  );
  const { problems = [] } = (object.status ?? {}) as Partial<SourceStatus>;
  const details = problems.length > 1 ? problems.map((problem) => `  ${problem}`) : [];
  const parentIs = blockingParentOf(object as Service);
  const cause = parentIs
    ? ` That parent ${parentIs === 'failed' ? 'has failed' : 'is stopped'}, or waits for one that ${parentIs === 'failed' ? 'has' : 'is'}.`
    : '';
  return [
    `${describeObject(object)}: ${status?.message ?? 'No status yet.'}${cause}`,
    ...outputs,
    ...details,
  ].join('\n');
}

class Wait {
  failures = 0;
  readonly pending: Map<
    string,
    { original: KedgeObject; latest?: KedgeObject; told?: string; isBlocked?: boolean }
  >;
  #countToldAt = Date.now();

  constructor(
    private readonly objects: readonly KedgeObject[],
    private readonly judge: Judge,
  ) {
    this.pending = new Map(objects.map((original) => [original.metadata.uid, { original }]));
  }

  async follow(client: KedgeClient, objects: readonly KedgeObject[], signal: AbortSignal): Promise<void> {
    const [first] = objects;
    if (!first) return;
    const { name, namespace } = first.metadata;
    const filter = { kind: first.kind, ...(objects.length === 1 && { name, namespace }) };
    const left = new Set(objects.map(({ metadata }) => metadata.uid));
    for await (const event of client.watch(filter, { signal })) {
      if (event.type === 'disconnected') {
        tellDisconnected(event.reason);
      } else if (event.type === 'synced') {
        const unlisted = [...left].filter((uid) => !this.pending.get(uid)?.latest);
        for (const uid of unlisted) this.#update(uid, undefined, left);
      } else {
        this.#update(event.object.metadata.uid, event.type === 'deleted' ? undefined : event.object, left);
      }
      if (event.type !== 'disconnected') await this.#failBlocked(client, left);
      if (left.size === 0) return;
    }
  }

  /** Their statuses may not show yet that what blocked them has come up, so they are looked at afresh. */
  async #failBlocked(client: KedgeClient, left: Set<string>): Promise<void> {
    const isBlocked = (uid: string): boolean => this.pending.get(uid)?.isBlocked ?? false;
    for (const uid of left) if (!isBlocked(uid)) return;
    const looks = [...left].map(async (uid) => {
      const { latest } = this.pending.get(uid) ?? {};
      if (latest)
        this.#update(uid, fromWire((await client.actions.refresh({ ref: refOf(latest) })).object), left);
    });
    await Promise.all(looks);
    if ([...left].every(isBlocked))
      for (const uid of left) this.#update(uid, this.pending.get(uid)?.latest, left, 'failed');
  }

  #update(uid: string, latest: KedgeObject | undefined, left: Set<string>, given?: 'failed'): void {
    const entry = this.pending.get(uid);
    if (!entry) return;
    entry.latest = latest;
    const judgement = given ?? this.judge(latest, entry.original);
    entry.isBlocked = judgement === 'blocked';
    const message = latest && currentCondition(latest)?.message;
    if (judgement === 'failed') {
      this.failures += 1;
      tell(latest ? explainStatus(latest) : `${describeObject(entry.original)} was deleted meanwhile`);
    } else if (this.objects.length > MOST_NARRATED) {
      this.#tellCount();
    } else if (latest && message && message !== entry.told) {
      entry.told = message;
      tell(`${describeObject(latest)}: ${message}`);
    }
    if (judgement === 'pending' || judgement === 'blocked') return;
    this.pending.delete(uid);
    left.delete(uid);
  }

  #tellCount(): void {
    if (Date.now() - this.#countToldAt < 1000) return;
    this.#countToldAt = Date.now();
    tell(`waiting for ${this.pending.size} of ${this.objects.length} objects`);
  }
}

/** Follows objects, telling their progress, until each has been judged. Fails if any has failed. */
export async function waitFor(
  client: KedgeClient,
  objects: readonly KedgeObject[],
  judge: Judge,
  timeoutMs: number,
): Promise<void> {
  const wait = new Wait(objects, judge);
  try {
    await withDeadline(timeoutMs || Number.POSITIVE_INFINITY, undefined, async (signal) => {
      for (const ofOneKind of groupBy(objects, ({ kind }) => kind).values())
        await wait.follow(client, ofOneKind, signal);
    });
  } catch (error) {
    if (!(error instanceof TimedOut)) throw error;
    for (const { latest, original } of [...wait.pending.values()].slice(0, MOST_NARRATED))
      tell(explainStatus(latest ?? original));
    tell(`error: ${error.message}, with ${wait.pending.size} of ${objects.length} still not there`);
    throw new Reported();
  }
  if (wait.failures > 0) throw new Reported();
}

/** For a deletion by force, which does not wait for nodes that are away. */
export function tellLeftovers(object: KedgeObject): void {
  if (!findKind(object.kind)) return;
  for (const [node, report] of Object.entries((object as Service).status?.instances ?? {})) {
    if (report.state === 'lost' || report.state === 'shut down')
      tell(`${describeObject(object)}: on ${node} this may remain: ${leftoversOf(report)}`);
  }
}

/** A deletion is not waited for past a stop that has failed, unless it is forced. */
export const judgeDeletion: Judge = (latest) => {
  if (!latest) return 'reached';
  const { phase, reason } = currentCondition(latest) ?? {};
  const isOvercome = (latest as Service).orders?.forceDelete && reason === 'StopFailed';
  return latest.metadata.deletionTimestamp && phase === 'stalled' && !isOvercome ? 'failed' : 'pending';
};

const isTryingAgain = ({ status }: Service): boolean =>
  Object.values(status?.instances ?? {}).some(({ state }) =>
    ['starting', 'provisioning', 'stopping'].includes(state),
  );

/** By `NAMESPACE/KIND/NAME`, the versions of the Configs and Secrets of an apply, changed or not: a repeat must fail as the first did. */
function dataVersionsIn(applied: readonly AppliedObject[]): Map<string, string> {
  const entries = applied.flatMap(({ object }): [string, string][] => {
    const { namespace, kind, name } = pathOf(object);
    return holdsData(kind) ? [[`${namespace}/${kind}/${name}`, object.metadata.resourceVersion]] : [];
  });
  return new Map(entries);
}

/** What an apply is waited for with: its objects, and the other services that its data restarts or that validate it. */
export async function affectedBy(
  client: KedgeClient,
  applied: readonly AppliedObject[],
): Promise<KedgeObject[]> {
  const objects = applied.map(({ object }) => object);
  const paths = [...dataVersionsIn(applied).keys()];
  const namespaces = new Set(paths.map((path) => path.split('/')[0]));
  const lists = [...namespaces].map((namespace) =>
    client.list<Service>({ kind: serviceKind.name, namespace }),
  );
  const uids = new Set(objects.map(({ metadata }) => metadata.uid));
  const isAffected = (service: Service): boolean =>
    !uids.has(service.metadata.uid) &&
    Object.keys(dataSeenBy(service)).some((path) => paths.includes(`${service.metadata.namespace}/${path}`));
  return [...objects, ...(await Promise.all(lists)).flat().filter(isAffected)];
}

/** Waits for what was applied to settle, and fails at its first failure. */
export function judgeApplied(applied: readonly AppliedObject[], kinds: KindRegistry = BUILT_IN): Judge {
  // A failure from before an apply that changed nothing is old news: the retry that is due may work.
  const unchanged = applied.filter(({ outcome }) => outcome === 'unchanged');
  const oldVersions = new Map(
    unchanged.map(({ object }) => [object.metadata.uid, object.metadata.resourceVersion]),
  );
  const versions = dataVersionsIn(applied);
  return (latest) => {
    if (!latest) return 'failed';
    if (!kinds.find(latest.kind)?.hasStatus) return 'reached';
    if (isBehindOnData(latest as Service, (path) => versions.get(`${latest.metadata.namespace}/${path}`)))
      return 'pending';
    const condition = currentCondition(latest);
    if (condition?.phase === 'reconciling' && findKind(latest.kind) && blockingParentOf(latest as Service))
      return 'blocked';
    if (!condition || condition.phase === 'reconciling' || condition.reason === 'ShutDown') return 'pending';
    if (condition.phase !== 'stalled') return 'reached';
    const isOldNews =
      condition.reason === 'StartFailed' &&
      oldVersions.has(latest.metadata.uid) &&
      (oldVersions.get(latest.metadata.uid) === latest.metadata.resourceVersion ||
        isTryingAgain(latest as Service));
    return isOldNews ? 'pending' : 'failed';
  };
}
