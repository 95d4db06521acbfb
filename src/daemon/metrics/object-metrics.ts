import { Counter, type Registry } from 'prom-client';
import { type ActiveCondition, currentCondition } from '../../../crds/conditions.js';
import { type Event, eventKind } from '../../../crds/event.js';
import { KINDS } from '../../../crds/index.js';
import { availabilitySchema, type Instance, instanceKind } from '../../../crds/instance.js';
import { jobOutcomesOf, overdueTasksOf } from '../../../crds/job-outcomes.js';
import type { Kind } from '../../../crds/kind.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { RUNNABLE_KINDS } from '../../../crds/volume.js';
import type { Mirror } from '../../runtime/mirror.js';
import { sampledGauge } from './sampled-gauge.js';

// Counts of the whole cluster's objects. No label takes a name that a user chose, as those have no bound.

const PHASES: ActiveCondition['phase'][] = ['ready', 'reconciling', 'stalled', 'held'];
const REPORTING_KINDS = KINDS.filter((kind) => kind.hasStatus && kind !== instanceKind);

/** It is meant to run, and does not. */
export function isUnavailable(service: Service): boolean {
  const { spec, status, orders, metadata } = service;
  if (spec.state === 'stopped' || orders?.stopped || metadata.deletionTimestamp) return false;
  const condition = currentCondition(service);
  const isAtRest =
    condition?.phase === 'ready' || (condition?.phase === 'held' && condition.reason !== 'NodeAway');
  // An app with no check has no availability of its own, even after its start has failed.
  if (status?.avail === 'n/a') return condition?.reason === 'StartFailed';
  return !isAtRest && status?.avail !== 'up';
}

function lateSyncsOf({ status }: Service): number {
  return Object.values(status?.instances ?? {})
    .flatMap(({ resources }) => Object.entries(resources))
    .filter(([rid, resource]) => rid.startsWith('sync#') && resource.status === 'warn').length;
}

const countOf = <T>(values: readonly T[], wanted: T): number =>
  values.filter((value) => value === wanted).length;

export function addObjectMetrics(registry: Registry, mirror: Mirror): void {
  const byKind = (name: string, help: string, label: string, ...tally: Tally): void =>
    sampledGauge(registry, name, help, ['kind', label], (set) => {
      const [kinds, classes, classOf] = tally;
      // Until the store has been read, a zero would be a guess.
      for (const kind of mirror.revision > 0 ? kinds : []) {
        const found = mirror.list(kind as Kind<Service>).map(classOf);
        for (const one of classes) set([kind.name, one], countOf(found, one));
      }
    });
  byKind(
    'kedge_objects',
    'Objects by where they stand.',
    'phase',
    REPORTING_KINDS,
    PHASES,
    (object) => currentCondition(object)?.phase ?? 'reconciling',
  );
  byKind(
    'kedge_availability',
    'Services and Volumes by their availability.',
    'avail',
    RUNNABLE_KINDS,
    availabilitySchema.options,
    ({ status }) => status?.avail ?? 'undef',
  );
  sampledGauge(
    registry,
    'kedge_unavailable_services',
    'Services that should be up, and are not.',
    [],
    (set) => {
      if (mirror.revision > 0) set([], mirror.list(serviceKind).filter(isUnavailable).length);
    },
  );
  sampledGauge(
    registry,
    'kedge_late_syncs',
    'Sync resources with a copy that is missing, or older than their max_delay.',
    [],
    (set) => {
      const late = RUNNABLE_KINDS.flatMap((kind) => mirror.list(kind).map(lateSyncsOf));
      if (mirror.revision > 0)
        set(
          [],
          late.reduce((sum, count) => sum + count, 0),
        );
    },
  );
  sampledGauge(
    registry,
    'kedge_failed_jobs',
    'Tasks and syncs that have failed, with no success since.',
    [],
    (set) => {
      const jobs = RUNNABLE_KINDS.flatMap((kind) => mirror.list(kind)).flatMap(({ status }) =>
        jobOutcomesOf(status?.instances),
      );
      if (mirror.revision > 0) set([], jobs.filter(({ failure }) => failure).length);
    },
  );
  sampledGauge(
    registry,
    'kedge_overdue_tasks',
    'Tasks whose scheduled run is later than max_delay.',
    [],
    (set) => {
      const overdue = mirror.list(serviceKind).flatMap(({ status }) => overdueTasksOf(status));
      if (mirror.revision > 0) set([], overdue.length);
    },
  );
  countMoves(registry, mirror);
}

type Tally = [kinds: readonly Kind[], classes: readonly string[], classOf: (object: Service) => string];

/** If this change makes the instance the successor of another primary: whether a failure is behind that. */
function causeOfPromotion(
  before: Instance | undefined,
  after: Instance | undefined,
): 'Warning' | 'Normal' | undefined {
  const [last, record] = [before?.spec.replication?.primary, after?.spec.replication];
  if (!last || !record || record.primary === last || record.primary !== after?.spec.node) return undefined;
  return record.cause === 'lost' || record.cause === 'failed' ? 'Warning' : 'Normal';
}

/** From the store, so that every node counts a move, even one that the leader did not outlive. */
function countMoves(registry: Registry, mirror: Mirror): void {
  const counter = (name: string, help: string): Counter => new Counter({ name, help, registers: [registry] });
  const moves = {
    Warning: counter('kedge_failovers_total', 'Moves of Services that a failure caused.'),
    Normal: counter('kedge_switchovers_total', 'Moves of Services by an order, a drain or a shutdown.'),
  };
  mirror.subscribe(({ kind, before, after }) => {
    const cause =
      kind === instanceKind.name &&
      causeOfPromotion(before as Instance | undefined, after as Instance | undefined);
    if (cause) moves[cause].inc();
    // The first listing is history.
    if (kind !== eventKind.name || before || !after || mirror.revision === 0) return;
    const { reason, type, subject } = (after as Event).spec;
    if (reason === 'Moving' && subject.kind === serviceKind.name) moves[type].inc();
  });
}
