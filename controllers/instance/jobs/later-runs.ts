import { instanceKind } from '../../../crds/instance.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { instanceKey } from '../../instance-facts.js';
import type { LocalInstance } from '../local/local-instance.js';
import { isTask } from '../model/jobs.js';

/** A task's `check` goes by the latest run in the cluster, so a run here stops counting once another node has a later one. */
export function yieldToLaterRuns(local: LocalInstance, reader: Reader): void {
  const { declared, dataLedger, ledger, spec } = local;
  for (const [rid, { status, succeededAt = 0, failure }] of Object.entries(dataLedger.state.lastRuns)) {
    const task = declared?.resources.get(rid);
    if (!declared || !status || !task || !isTask(task) || !task.values.check) continue;
    // Instances that run side by side would otherwise undo each other's successes at every run.
    if (local.jobs.countOf(rid) > 0 || (ledger.started[rid] && !failure)) continue;
    const endedAt = Math.max(succeededAt, failure?.at ?? 0);
    const others = [...declared.object.nodes, ...declared.object.drpnodes].filter(
      (node) => node !== spec?.node,
    );
    const isOutdated = others.some((node) => {
      const runs = reader.get(instanceKind, instanceKey(local.path, node))?.status?.resources[rid]?.runs;
      // A later failure is no reason to hide this node's own, while it still has the task.
      const ends = [runs?.succeededAt, ledger.started[rid] ? undefined : runs?.failure?.at];
      return ends.some((at) => at !== undefined && Date.parse(at) > endedAt);
    });
    if (!isOutdated) continue;
    void dataLedger.noteRun(rid, { status: undefined });
    local.observations.markStale(rid);
  }
}
