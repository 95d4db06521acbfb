import type { Verdict } from '../../crds/conditions.js';
import type { InstanceReport, ResourceStatus } from '../../crds/instance.js';
import { groupOf } from '../../src/config/catalog.js';
import { plural } from '../../src/util/text.js';
import { formatDuration } from '../../src/util/time.js';
import { foldResources } from '../availability.js';
import { type BoundResource, hasProvisioning, isOptional } from './declared.js';
import type { Activity } from './executor.js';
import type { LocalInstance } from './local-instance.js';
import type { Observer } from './observer.js';
import type { ResourceState } from './plan.js';
import type { Setback } from './setbacks.js';
import { type Aim, missingStorage } from './snapshot.js';

// An instance's status, in figures and in one sentence.

export interface Situation {
  local: LocalInstance;
  observer: Observer;
  aim: Aim;
  resources: readonly ResourceState[];
  activity?: Activity;
  /** Why the plan could not be carried out, if not because of a resource. */
  obstacle?: string;
}

type Standing = Verdict & Pick<InstanceReport, 'state' | 'failure'>;

const DOING = {
  start: 'starting',
  stop: 'stopping',
  provision: 'provisioning',
  unprovision: 'unprovisioning',
  run: 'running',
};
const ACCESSORY_GROUPS = ['sync', 'task'];
const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

function resourceStatus(resource: BoundResource, { local, observer }: Situation): ResourceStatus {
  const { config, driver, values } = resource;
  const { log = [], info } = observer.observation(config.rid);
  const { setbacks, restarts } = local.ledger.run;
  const failure = setbacks[config.rid]?.failure;
  const actionFailure = failure && setbacks[config.rid]?.kind !== 'died' ? failure : undefined;
  const entries = [
    ...log,
    ...(actionFailure
      ? [{ level: 'error' as const, message: `${actionFailure.action} failed: ${actionFailure.message}` }]
      : []),
  ];
  return {
    type: config.driver,
    label: driver?.label(values) ?? '',
    status: observer.availability(resource),
    provisioned:
      hasProvisioning(resource) && values.provision
        ? (local.ledger.provisioned[config.rid]?.isComplete ?? false)
        : undefined,
    restarts: restarts[config.rid],
    log: entries.length > 0 ? entries : undefined,
    info: info && Object.keys(info).length > 0 ? info : undefined,
    optional: isOptional(resource) || undefined,
    disable: values.disable || undefined,
  };
}

function afterSetback(rid: string, { kind, count, retryAt, delayMs, failure }: Setback): Standing {
  const what =
    kind === 'died'
      ? `${rid} is down: ${failure?.message}`
      : `${rid} failed to ${failure?.action}: ${failure?.message}`;
  const state = kind === 'died' ? 'idle' : `${failure?.action} failed`;
  if (retryAt === undefined) {
    const message = `${what}; its restart limit of ${count - 1} is reached.`;
    return { phase: 'stalled', reason: 'RestartsExhausted', message, state, failure };
  }
  const message = `${what}; trying again after ${formatDuration(delayMs)} (${plural(count, 'failure')} so far).`;
  if (kind === 'died') return { phase: 'reconciling', reason: 'BackingOff', message, state, failure };
  return {
    phase: 'stalled',
    reason: kind === 'stop' ? 'StopFailed' : 'StartFailed',
    message,
    state,
    failure,
  };
}

function atRest({ local, observer, aim, resources }: Situation): Verdict {
  if (aim === 'disabled')
    return {
      phase: 'held',
      reason: 'Disabled',
      message: 'Disabled: nothing is started, stopped or repaired.',
    };
  if (aim === 'deleted')
    return { phase: 'reconciling', reason: 'Deleting', message: 'Stopped, and about to be deleted.' };
  if (aim === 'shutdown')
    return { phase: 'held', reason: 'ShutDown', message: 'Stopped for a shutdown of the daemon.' };
  if (aim === 'stopped') {
    const stillUp = resources.find(
      ({ rid, goal }) => goal === 'stopped' && observer.observation(rid).status === 'up',
    );
    if (!stillUp) return { phase: 'ready', reason: 'Stopped', message: 'Stopped, as declared.' };
    return {
      phase: 'stalled',
      reason: 'StillUp',
      message: `${stillUp.rid} is still up after its stop; give it a stop command.`,
    };
  }
  if (local.configError)
    return {
      phase: 'stalled',
      reason: 'InvalidConfig',
      message: `The configuration is not valid on this node: ${local.configError}.`,
    };
  const missing = missingStorage(local.declared)?.config;
  if (missing) {
    const message = `${missing.rid} needs the driver ${missing.driver}, which is not supported; to start without it, disable it.`;
    return { phase: 'stalled', reason: 'UnsupportedDriver', message };
  }
  const started = resources.filter(({ running }) => running?.phase === 'started').map(({ rid }) => rid);
  const list = started.length > 4 ? plural(started.length, 'resource') : started.join(', ');
  return {
    phase: 'ready',
    reason: 'Started',
    message: list ? `Running ${list}.` : 'There is nothing to run.',
  };
}

function standingOf(situation: Situation): Standing {
  const { activity, obstacle, resources } = situation;
  if (activity) {
    const state = DOING[activity.action];
    return {
      phase: 'reconciling',
      reason: capitalize(state),
      message: `${capitalize(state)} ${activity.rids.join(', ')}.`,
      state,
    };
  }
  if (obstacle)
    return { phase: 'stalled', reason: 'Blocked', message: `${capitalize(obstacle)}.`, state: 'idle' };
  const troubled = resources.filter(({ goal, setback, isOptional }) => {
    const matters = goal === 'started' || (goal === 'stopped' && setback?.kind === 'stop');
    return matters && setback?.failure && !isOptional;
  });
  const worst = troubled.find(({ setback }) => setback?.kind === 'stop') ?? troubled[0];
  return worst?.setback ? afterSetback(worst.rid, worst.setback) : { ...atRest(situation), state: 'idle' };
}

export function reportOf(situation: Situation): { report: InstanceReport; verdict: Verdict } {
  const entries = situation.local
    .resources()
    .map((resource) => [resource.config.rid, resourceStatus(resource, situation)] as const);
  const essential = entries.filter(
    ([rid, { optional }]) => !optional && !ACCESSORY_GROUPS.includes(groupOf(rid)),
  );
  const hasWarning = entries.some(([, { log }]) => log?.some(({ level }) => level !== 'info'));
  const { state, failure, ...verdict } = standingOf(situation);
  const report: InstanceReport = {
    avail: foldResources(essential.map(([, { status }]) => status)),
    overall: hasWarning ? 'warn' : foldResources(entries.map(([, { status }]) => status)),
    state,
    message: verdict.message,
    resources: Object.fromEntries(entries),
    failure,
  };
  return { report, verdict };
}
