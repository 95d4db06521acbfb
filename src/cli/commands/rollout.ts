import { currentCondition } from '../../../crds/conditions.js';
import type { Revision } from '../../../crds/revision.js';
import { declaredRevisionOf, revisionInForce, type Service, serviceKind } from '../../../crds/service.js';
import { describeObject } from '../../config/language/object-path.js';
import { describeChanges } from '../../config/spec-changes.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import { fromWire } from '../../wire/objects.js';
import type { Cli } from '../context.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { print, printable } from '../output/terminal.js';
import { parseNamedTarget } from '../targets.js';
import { type Judge, waitFor } from '../waiting.js';

interface Options extends RenderOptions {
  namespace?: string;
  wait?: boolean;
  timeout: number;
}

function refTo(path: string, { namespace }: Options): ObjectRef {
  const target = path.includes('/')
    ? parseNamedTarget(path, undefined, namespace)
    : parseNamedTarget(serviceKind.short, path, namespace);
  return { ...target, kind: target.kind.name };
}

/** To whoever has ordered a rollback, its end is a success. */
function judgeRollout(wantsRollback: boolean): Judge {
  return (latest) => {
    if (!latest) return 'failed';
    const condition = currentCondition(latest);
    if (!condition || condition.phase === 'reconciling') return 'pending';
    return condition.phase === 'stalled' && !(wantsRollback && condition.reason === 'RolledBack')
      ? 'failed'
      : 'reached';
  };
}

function summaryOf(service: Service) {
  const { status, orders } = service;
  const pin = orders?.rollout?.pin;
  const { primary } = status ?? {};
  return {
    revision: revisionInForce(service),
    declaredRevision: declaredRevisionOf(service),
    state: currentCondition(service) ? (status?.rollout?.state ?? 'unknown') : 'rolling',
    rolledBack: pin !== undefined,
    paused: orders?.rollout?.paused === true,
    ready: status?.replicas?.ready ?? 0,
    wanted: status?.replicas?.wanted ?? 0,
    primary,
    // In the order of their turns.
    outdated: (status?.rollout?.outdated ?? []).toSorted(
      (a, b) => Number(a === primary) - Number(b === primary),
    ),
    message: status?.message ?? 'No status yet.',
  };
}

export async function status(cli: Cli, path: string, options: Options): Promise<void> {
  const render = rendererFor(options);
  const client = await cli.client();
  const read = async (): Promise<Service> =>
    fromWire((await client.rollouts.history({ ref: refTo(path, options) })).object);
  if (options.wait) await waitFor(client, [await read()], judgeRollout(false), options.timeout);
  const summary = summaryOf(await read());
  const { revision, declaredRevision, state, rolledBack, paused, ready, wanted, outdated, message } = summary;
  const waiting = outdated.map((name) =>
    name === summary.primary ? `${name} (the primary, which goes last)` : name,
  );
  const rows = [
    ['Revision:', `${revision}${rolledBack ? `, rolled back from ${declaredRevision}` : ''}`],
    [
      'State:',
      `${state}${state === 'complete' && outdated.length > 0 ? ' but for what is frozen or away' : ''}${paused && state !== 'paused' ? ', and paused for further changes' : ''}`,
    ],
    ['Ready:', `${ready}/${wanted}`],
    ...(summary.primary ? [['Primary:', summary.primary]] : []),
    ...(outdated.length > 0 ? [['Outdated:', waiting.join(', ')]] : []),
    ['Status:', message],
  ];
  render(summary, () => printable(formatTable(rows)));
}

function outcomeOf(service: Service, number: number): string {
  const { state, proven, failed } = service.status?.rollout ?? {};
  if (number === revisionInForce(service))
    return state === 'complete' || !state ? 'in force' : `in force, ${state}`;
  if (number === declaredRevisionOf(service)) return 'rolled back';
  if (failed?.includes(number)) return 'failed';
  return proven?.includes(number) ? 'ran well' : '-';
}

export async function history(cli: Cli, path: string, options: Options): Promise<void> {
  const render = rendererFor(options);
  const reply = await (await cli.client()).rollouts.history({ ref: refTo(path, options) });
  const service = fromWire<Service>(reply.object);
  const entries = reply.revisions.map((wire) => {
    const { metadata, spec } = fromWire<Revision>(wire);
    const { number, by, commit, changed } = spec;
    // Without an author, it was recorded later than it was made.
    return {
      revision: number,
      time: by && metadata.creationTimestamp,
      by,
      commit,
      outcome: outcomeOf(service, number),
      changed,
    };
  });
  const rows = entries.map(({ revision, time, by, commit, outcome, changed }) => [
    String(revision),
    time?.replace(/\.\d+Z$/, 'Z') ?? '-',
    by ?? '-',
    commit ?? '-',
    outcome,
    describeChanges(changed) || '-',
  ]);
  render(entries, () =>
    printable(formatTable([['REVISION', 'TIME', 'BY', 'COMMIT', 'OUTCOME', 'CHANGED'], ...rows])),
  );
}

export async function undo(cli: Cli, path: string, options: Options & { to?: number }): Promise<void> {
  const client = await cli.client();
  const service = fromWire<Service>(
    (await client.rollouts.undo({ ref: refTo(path, options), to: options.to })).object,
  );
  const isRollback = service.orders?.rollout?.pin !== undefined;
  print(
    `${describeObject(service)} ${isRollback ? 'rolls back' : 'returns'} to revision ${revisionInForce(service)}`,
  );
  if (options.wait) await waitFor(client, [service], judgeRollout(true), options.timeout);
}

export async function pause(cli: Cli, path: string, options: Options): Promise<void> {
  const { object } = await (await cli.client()).rollouts.pause({ ref: refTo(path, options) });
  print(`${describeObject(fromWire(object))} paused`);
}

export async function resume(cli: Cli, path: string, options: Options): Promise<void> {
  const client = await cli.client();
  const service = fromWire<Service>((await client.rollouts.resume({ ref: refTo(path, options) })).object);
  print(`${describeObject(service)} resumed`);
  if (options.wait) await waitFor(client, [service], judgeRollout(true), options.timeout);
}
