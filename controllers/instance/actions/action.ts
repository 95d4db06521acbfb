import type { ResourceFailure } from '../../../crds/instance.js';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import { formatPath } from '../../../src/config/language/object-path.js';
import type { Resource } from '../../../src/drivers/driver.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { describeExit } from '../../../src/host/process/spawn.js';
import { withRootHint } from '../../../src/host/system/privilege.js';
import { sleep, withDeadline } from '../../../src/util/time.js';
import { driverView, type Signals } from '../local/driver-view.js';
import type { LocalInstance } from '../local/local-instance.js';
import { assertPreempted } from '../local/reservations.js';
import type { BoundResource } from '../model/declared.js';

// One action on one resource, with all that surrounds the driver's part: requirements, triggers and deadlines.

const LEASE_POLL_MS = 20;

export class ActionFailed extends Error {
  constructor(
    readonly failure: ResourceFailure,
    cause?: unknown,
  ) {
    super(`${failure.rid} failed to ${failure.action}: ${failure.message}`, { cause });
  }
}

/** What the actions of one plan, or of one run of a job, share. */
export interface ActionContext extends Signals {
  local: LocalInstance;
  /** For triggers that log. */
  sessionId: string;
  isSelected: boolean;
  isLeader: boolean;
  runId?: string;
}

interface Action extends ActionContext {
  name: ResourceAction;
  resource: BoundResource;
}

type DriverWork = (view: Resource) => Promise<void>;

/** Throws ActionFailed, or Interrupted. */
export function perform(
  context: ActionContext,
  name: ResourceAction,
  resource: BoundResource,
  work: DriverWork,
): Promise<void> {
  return reportingFailure({ ...context, name, resource }, async (action) => {
    const { driver, values, config } = action.resource;
    await context.local.commands.makeWayFor(name, config.rid, context.signal);
    assertRequirements(action);
    if (name === 'start' || name === 'provision') assertPreempted(context.local, resource);
    await runTriggers(action, 'pre');
    const allowanceMs = name === 'start' || name === 'run' ? driver?.allowanceMs?.(values) : 0;
    await callDriver(action, work, limitOf(action) + (allowanceMs ?? 0));
    await runTriggers(action, 'post');
  });
}

/** Only the driver's part, for cleaning up or taking over. `spentMs` counts against the deadline. */
export function performBare(
  context: ActionContext,
  name: ResourceAction,
  resource: BoundResource,
  work: DriverWork,
  spentMs = 0,
): Promise<void> {
  return reportingFailure({ ...context, name, resource }, (action) =>
    callDriver(action, work, limitOf(action), spentMs),
  );
}

/** The rest of an action whose driver's part was taken over. */
export function performPostTriggers(
  context: ActionContext,
  name: ResourceAction,
  resource: BoundResource,
): Promise<void> {
  return reportingFailure({ ...context, name, resource }, (action) => runTriggers(action, 'post'));
}

const limitOf = ({ name, resource: { values } }: Action): number =>
  values[`${name}_timeout`] ?? values.timeout;

async function reportingFailure(action: Action, work: (resolved: Action) => Promise<void>): Promise<void> {
  const { local, name } = action;
  const { rid } = action.resource.config;
  const output = local.output(rid);
  const outputStart = await output.end();
  try {
    await work({ ...action, resource: resolvedFor(action) });
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    // The fence may kill a start before the daemon hears of it, which must not count against this node.
    if (name === 'start') local.leaseCheckFor(action.resource)?.();
    const message = local.withoutSecrets(withRootHint(messageOf(error)));
    local.log(rid, `${name} failed: ${message}`, 'error');
    throw new ActionFailed(
      { rid, action: name, message, output: await output.tailSince(outputStart) },
      error,
    );
  }
}

function resolvedFor({ local, name, resource }: Action): BoundResource {
  try {
    return local.resolved(resource);
  } catch (error) {
    // These go ahead without the keywords that they cannot have, such as the device of a disk that is down.
    if (name === 'stop' || name === 'unprovision') return resource;
    throw error;
  }
}

function callDriver(action: Action, work: DriverWork, limitMs: number, spentMs = 0): Promise<void> {
  const { local, resource, name, shutdown, isSelected, runId } = action;
  const isResumed = local.ledger.started[resource.config.rid]?.phase === 'starting';
  const isFoundationUp = local.isFoundationUpFor(resource);
  return withDeadline(
    limitMs,
    action.signal,
    (signal) =>
      work(
        driverView(local, resource, {
          signal,
          shutdown,
          isSelected,
          runId,
          isResumed,
          isFoundationUp,
          action: name,
          limitMs: Math.max(limitMs - spentMs, 0),
        }),
      ),
    spentMs,
  );
}

function assertRequirements({ local, resource, name }: Action): void {
  for (const { rid, states } of resource.values[`${name}_requires`] ?? []) {
    const other = local.resources().find(({ config }) => config.rid === rid);
    const status = other ? local.observations.availability(other) : 'down';
    if (!states.includes(status))
      throw new Error(`it requires ${rid} to be ${states.join(' or ')}, and that is ${status}`);
  }
}

async function runTriggers(action: Action, when: 'pre' | 'post'): Promise<void> {
  const { local, name, resource } = action;
  await runTrigger(action, `blocking_${when}_${name}`, { mayFail: false });
  await runTrigger(action, `${when}_${name}`, { mayFail: true }).catch((error: unknown) => {
    if (error instanceof Interrupted) throw error;
    local.log(resource.config.rid, `${local.withoutSecrets(messageOf(error))}; going on`, 'warning');
  });
}

async function runTrigger(
  action: Action,
  keyword: `${'blocking_' | ''}${'pre' | 'post'}_${ResourceAction}`,
  { mayFail }: { mayFail: boolean },
): Promise<void> {
  const { local, name, resource } = action;
  const argv = resource.values[keyword];
  if (!argv) return;
  const { rid } = resource.config;
  const env = {
    OPENSVC_SVCPATH: formatPath(local.path),
    OPENSVC_SVCNAME: local.path.name,
    OPENSVC_NAMESPACE: local.path.namespace,
    OPENSVC_ACTION: name,
    OPENSVC_LEADER: action.isLeader ? '1' : '0',
    OPENSVC_SID: action.sessionId,
    OPENSVC_RID: rid,
  };
  const assertLease = local.leaseCheckFor(resource);
  // A daemon that has been busy has yet to read of its renewals, and must not pass a trigger over for that.
  while (assertLease && local.node.cluster?.lease.isInDoubt) await sleep(LEASE_POLL_MS, action.signal);
  local.log(rid, `running ${keyword}`);
  const limitMs = limitOf(action);
  const exit = await withDeadline(limitMs, action.signal, (signal) =>
    local.commands.run(rid, { argv, env }, { action: name, mayFail, limitMs, assertLease, signal }),
  ).catch((error: unknown) => {
    throw error instanceof Interrupted ? error : new Error(`${keyword}: ${messageOf(error)}`);
  });
  if (exit.code !== 0) throw new Error(`${keyword} ${describeExit(exit)}`);
}

/** Only a start is ever interrupted. Whatever is wanted next needs the other actions finished. */
export const runningToEnd = (context: ActionContext): ActionContext => ({
  ...context,
  signal: context.shutdown,
});
