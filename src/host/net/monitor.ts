import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { monotonicNow, sleep } from '../../util/time.js';
import { type Spawned, spawnCommand } from '../process/spawn.js';
import { requireTool } from '../system/tools.js';

const RESTART_MS = 500;
const LONGEST_START_MS = 2000;

/** The one `ip monitor` of a daemon. It calls back with each line, and with nothing if some may be lost. */
export class NetworkMonitor {
  #isWanted = false;
  #isListening = false;

  constructor(private readonly onEvent: (line?: string) => void) {}

  get isListening(): boolean {
    return this.#isListening;
  }

  start(): void {
    if (this.#isWanted) return;
    const untilDaemonEnds = [requireTool('setpriv'), '--pdeathsig', 'KILL', '--'];
    const monitor = [requireTool('ip'), '-oneline', 'monitor', 'address', 'link'];
    this.#isWanted = true;
    void this.#keepRunning([...untilDaemonEnds, ...monitor]);
  }

  async #keepRunning(argv: string[]): Promise<void> {
    for (;;) {
      try {
        await this.#follow(spawnCommand({ argv }, ['ignore', 'pipe', 'pipe']));
      } catch {
        // Until a launch works, each look at the network asks the kernel.
      }
      this.#isListening = false;
      this.onEvent();
      await sleep(RESTART_MS);
    }
  }

  async #follow({ child, exited }: Spawned): Promise<void> {
    if (child.pid !== undefined && child.stdout) {
      createInterface({ input: child.stdout }).on('line', (line) => this.onEvent(line));
      // It complains there when the kernel has dropped events.
      child.stderr?.on('data', () => this.onEvent());
      await Promise.race([untilSubscribed(child.pid), exited]);
      this.#isListening = true;
      this.onEvent();
    }
    await exited;
  }
}

/** `ip monitor` does not say when it is ready, but it first sleeps when it waits for an event. */
async function untilSubscribed(pid: number): Promise<void> {
  const giveUpAt = monotonicNow() + LONGEST_START_MS;
  while (monotonicNow() < giveUpAt && !readFileSync(`/proc/${pid}/stat`, 'latin1').includes('(ip) S'))
    await sleep(5);
}
