import { messageOf } from '../../../src/errors.js';
import { carryOutFence } from '../../../src/host/fence.js';
import { formatDuration } from '../../../src/util/time.js';
import { fenceStepsOf } from '../local/fence-plan.js';
import type { LocalInstance } from '../local/local-instance.js';

/** How long a forced deletion lets each step of a stop take. */
const PATIENCE_MS = 5000;

/** Under `delete --force`, kills what a step waits for: its triggers, its `stop` command and its processes. */
export class ForcedStop {
  #rids: readonly string[] = [];
  #isForced = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly local: LocalInstance,
    private readonly shutdown: AbortSignal,
  ) {}

  force(): void {
    if (this.#isForced) return;
    this.#isForced = true;
    this.watch(this.#rids);
  }

  /** Call with the resources of each step as it begins, and with none when the work has ended. */
  watch(rids: readonly string[]): void {
    this.#rids = rids;
    clearInterval(this.#timer);
    if (this.#isForced && rids.length > 0) this.#timer = setInterval(() => this.#kill(), PATIENCE_MS);
  }

  #kill(): void {
    const { local } = this;
    for (const rid of this.#rids) {
      const resource = local.running(rid);
      // Storage and addresses are left to their drivers, which give up by themselves.
      const isKillable = resource && !resource.driver?.isFoundation;
      const steps = isKillable ? fenceStepsOf(local, resource) : local.commands.fenceSteps(rid);
      local.log(
        rid,
        `killing what has not ended within ${formatDuration(PATIENCE_MS)}, as the deletion is forced`,
      );
      carryOutFence(steps, local.host.processes, this.shutdown).catch((error: unknown) =>
        local.log(rid, messageOf(error), 'warning'),
      );
    }
  }
}
