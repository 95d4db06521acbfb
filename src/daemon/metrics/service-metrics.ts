import type { Registry } from 'prom-client';
import { currentCondition } from '../../../crds/conditions.js';
import { jobOutcomesOf } from '../../../crds/job-outcomes.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { parseBoolean } from '../../config/language/converters.js';
import type { EvalContext } from '../../config/language/eval-context.js';
import { formatPath, pathOf } from '../../config/language/object-path.js';
import { readUsage } from '../../host/system/procfs.js';
import type { NodeAgent } from '../../operations/node-agent.js';
import type { Mirror } from '../../runtime/mirror.js';
import { isUnavailable } from './object-metrics.js';
import { type SetSample, sampledGauge } from './sampled-gauge.js';

// Series for each service. They have no bound, and show names to whoever reaches the port, so they are opt-in.

export interface ServiceMetricsSetting {
  mirror: Mirror;
  agent: NodeAgent;
  evalContext(): EvalContext;
}

type Usage = NonNullable<ReturnType<typeof readUsage>>;

export function addServiceMetrics(
  registry: Registry,
  { mirror, agent, evalContext }: ServiceMetricsSetting,
): void {
  const isOn = (): boolean =>
    mirror.isLoaded && parseBoolean(evalContext().setting('cluster', 'service_metrics') ?? '') === true;
  const ofServices = (
    name: string,
    help: string,
    labels: string[],
    sample: (service: Service, set: SetSample) => void,
  ): void =>
    sampledGauge(registry, name, help, ['path', ...labels], (set) => {
      for (const service of isOn() ? mirror.list(serviceKind) : [])
        sample(service, (values, value) => set([formatPath(pathOf(service)), ...values], value));
    });
  const ofProcesses = (name: string, help: string, read: (usage: Usage) => number): void =>
    sampledGauge(registry, name, help, ['path'], async (set) => {
      for (const { path, pids } of isOn() ? await agent.processes() : [])
        set(
          [formatPath(path)],
          pids.flatMap((pid) => readUsage(pid) ?? []).reduce((sum, usage) => sum + read(usage), 0),
        );
    });

  ofServices('kedge_service_ready', 'Whether a service is Ready.', [], (service, set) =>
    set([], currentCondition(service)?.phase === 'ready'),
  );
  ofServices('kedge_service_unavailable', 'Whether a service should be up, and is not.', [], (service, set) =>
    set([], isUnavailable(service)),
  );
  ofServices(
    'kedge_instance_restarts',
    "Restarts of an instance's resources since each was last started on purpose.",
    ['node'],
    ({ status }, set) => {
      for (const [node, { resources }] of Object.entries(status?.instances ?? {}))
        set(
          [node],
          Object.values(resources).reduce((sum, { restarts = 0 }) => sum + restarts, 0),
        );
    },
  );
  ofServices(
    'kedge_job_failed',
    'Whether a task or a sync has failed, with no success since.',
    ['rid'],
    ({ status }, set) => {
      for (const { rid, failure } of jobOutcomesOf(status?.instances)) set([rid], failure !== undefined);
    },
  );
  ofServices(
    'kedge_task_overdue',
    "Whether a task's scheduled run is later than max_delay.",
    ['rid'],
    ({ status }, set) => {
      for (const [rid, { overdue }] of Object.entries(status?.dueRuns ?? {}))
        set([rid], overdue !== undefined);
    },
  );
  ofServices(
    'kedge_job_last_success_timestamp_seconds',
    'When a task or a sync last succeeded, on any node.',
    ['rid'],
    ({ status }, set) => {
      for (const { rid, succeededAt } of jobOutcomesOf(status?.instances))
        if (succeededAt) set([rid], Date.parse(succeededAt) / 1000);
    },
  );
  ofProcesses(
    'kedge_instance_cpu_seconds',
    "Processor time of an instance's processes on this node, and of their children that have ended.",
    ({ cpuSeconds, reapedSeconds }) => cpuSeconds + reapedSeconds,
  );
  ofProcesses(
    'kedge_instance_resident_bytes',
    "Resident memory of an instance's processes on this node.",
    ({ residentBytes }) => residentBytes,
  );
}
