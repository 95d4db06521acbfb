import type { Availability, ResourceStatus } from '../../../crds/instance.js';
import { describeRole } from '../../../crds/role-status.js';
import {
  isReplicated,
  jobTroublesOf,
  type Service,
  type ServiceStatus,
  synchronousLeftWithout,
} from '../../../crds/service.js';
import { shortDigest } from '../../config/data-uses.js';
import { formatPath, pathOf } from '../../config/language/object-path.js';
import { plural } from '../../util/text.js';
import type { Fact, InstanceView, ObjectView, ResourceView, State, Tone } from '../protocol.js';
import { ordersOf } from './orders.js';
import { rolloutView } from './rollout.js';
import { isTrouble, pairsOf, present, stateOf } from './state.js';

type Report = ServiceStatus['instances'][string];

const TONES: Record<Availability, Tone> = {
  up: 'good',
  'stdby up': 'good',
  down: 'idle',
  'stdby down': 'warn',
  warn: 'warn',
  'n/a': 'idle',
  undef: 'idle',
};
const FLAGS = ['optional', 'standby', 'monitor', 'shared', 'encap'] as const;

function resourceView(rid: string, resource: ResourceStatus, { failure }: Report): ResourceView {
  const { type, label, status, restarts, runs, info, log = [] } = resource;
  return {
    rid,
    type,
    label,
    state: { word: status, tone: failure?.rid === rid && status !== 'up' ? 'bad' : TONES[status] },
    notes: [
      ...FLAGS.filter((flag) => resource[flag]),
      ...present(
        resource.role && `role ${resource.role}`,
        resource.disable && 'disabled',
        resource.stopped && 'stopped by order',
        resource.provisioned === false && 'not provisioned',
        resource.subset && `subset ${resource.subset}`,
        restarts && plural(restarts, 'restart'),
        runs?.running && 'running',
        runs?.schedule && `schedule ${runs.schedule}`,
        runs?.lastResult && `last run: ${runs.lastResult}`,
      ),
      ...pairsOf(info),
    ],
    log: log.map(({ level, message }) => `${level}: ${message}`),
  };
}

function instanceState({ state, avail, overall }: Report): State {
  if (state === 'lost' || state.endsWith('failed')) return { word: state, tone: 'bad' };
  if (state !== 'idle') return { word: state, tone: state === 'shut down' ? 'idle' : 'busy' };
  if (overall === 'warn' && avail !== 'warn') return { word: `${avail}, warn`, tone: 'warn' };
  return { word: avail, tone: TONES[avail] };
}

/** A service with several instances and no primary has no one place to switch from. */
function isSwitchTarget(service: Service, node: string, { state, isPlaced }: Report): boolean {
  const { status } = service;
  if (state === 'lost' || state === 'shut down' || status?.slices) return false;
  if (isReplicated(service)) return node !== status?.primary;
  return isPlaced === false && (status?.replicas?.wanted ?? 1) <= 1;
}

function instanceView(service: Service, node: string, report: Report): InstanceView {
  const state = instanceState(report);
  return {
    node,
    state,
    roleStatus: describeRole(report),
    isFrozen: report.frozen === true,
    isActive: state.tone !== 'idle' || report.failure !== undefined,
    isSwitchTarget: isSwitchTarget(service, node, report),
    takesLastSynchronous: synchronousLeftWithout(service, node) === 0,
    message: report.message,
    placement: report.placement,
    failure: report.failure,
    resources: Object.entries(report.resources).map(([rid, resource]) => resourceView(rid, resource, report)),
  };
}

/** An object can be ready while an optional resource is down, or because it is meant to be stopped. */
function objectState(service: Service): State {
  const state = stateOf(service);
  if (state.tone !== 'good') return state;
  if (service.status?.overall === 'warn' || jobTroublesOf(service).length > 0)
    return { word: `${state.word}, warn`, tone: 'warn' };
  return service.status?.avail === 'down' ? { ...state, tone: 'idle' } : state;
}

function factsOf({ status }: Service): Fact[] {
  const facts: [string, string | undefined][] = [
    ['Avail', status && `${status.avail} (overall ${status.overall})`],
    ['Primary', status?.primary],
    ['If forced', status?.riskOfForcing],
    ['Consumers', status?.consumers?.join(', ')],
    ['Data on', status?.dataOn?.join(', ')],
    ['Older copy on', status?.olderOn?.join(', ')],
    ['Slices', status?.slices?.names.join(', ')],
  ];
  return facts.filter((fact): fact is Fact => Boolean(fact[1]));
}

function runsVersionOf({ status }: Service): string | undefined {
  const marks = Object.entries(status?.instances ?? {}).flatMap(([node, { state, resources }]) =>
    Object.entries(resources)
      .filter(([rid]) => rid.startsWith('task#'))
      .map(([, { runs }]) => [node, state, runs?.running, runs?.lastAt, runs?.lastResult].join()),
  );
  return marks.length > 0 ? shortDigest(marks) : undefined;
}

/** Nothing of the spec or the annotations is taken, as people put passwords there. */
export function objectView(service: Service): ObjectView {
  const path = pathOf(service);
  const state = objectState(service);
  return {
    path: formatPath(path),
    uid: service.metadata.uid,
    kind: service.kind,
    namespace: path.namespace,
    name: path.name,
    labels: pairsOf(service.metadata.labels),
    state,
    isTrouble: isTrouble(state),
    message: service.status?.message ?? '',
    facts: factsOf(service),
    orders: ordersOf(service),
    instances: Object.entries(service.status?.instances ?? {}).map(([node, report]) =>
      instanceView(service, node, report),
    ),
    rollout: rolloutView(service),
    jobTroubles: jobTroublesOf(service),
    runsVersion: runsVersionOf(service),
  };
}
