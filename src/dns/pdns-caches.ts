import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../errors.js';
import type { Processes } from '../host/process/processes.js';
import { describeExit } from '../host/process/spawn.js';
import { requireTool } from '../host/system/tools.js';
import { sleep, withDeadline } from '../util/time.js';
import type { ZoneIndex } from './zone-index.js';

const CONTROL_MS = 5000;
/** Between two flushes, so that a thousand changes start a few processes. */
const PAUSE_MS = 50;
const RETRY_MS = 2000;
/** What the tools say of a socket that its server has left behind, along with no cache. */
const NOT_RUNNING = /Connection refused|No such file/;

/** The server first, or the recursor would fill up from its old answers. */
const CACHES = [
  { socket: 'pdns.controlsocket', tool: 'pdns_control', words: () => ['purge'] },
  {
    socket: 'pdns_recursor.controlsocket',
    tool: 'rec_control',
    words: (zones: string[]) => ['wipe-cache', ...zones.map((zone) => `${zone}$`)],
  },
] as const;

/** Flushes the PowerDNS server and recursor whose control sockets are in a folder, whenever the zone changes. */
export class CacheFlusher {
  /** Why the last flush failed. */
  fault: string | undefined;
  readonly #closing = new AbortController();
  readonly #unsubscribe: () => void;
  #flushedApex: string;
  #isDue = false;
  #isBusy = false;

  constructor(
    private readonly zone: ZoneIndex,
    private readonly folder: string,
    private readonly processes: Processes,
  ) {
    this.#flushedApex = zone.apex;
    this.#unsubscribe = zone.changes.add(() => this.flush());
  }

  flush(): void {
    this.#isDue = true;
    // It fails only by being closed.
    if (!this.#isBusy) this.#drain().catch(() => {});
  }

  close(): void {
    this.#unsubscribe();
    this.#closing.abort();
  }

  async #drain(): Promise<void> {
    this.#isBusy = true;
    while (this.#isDue) {
      this.#isDue = false;
      const { apex } = this.zone;
      const zones = [...new Set([apex, this.#flushedApex]), 'in-addr.arpa.', 'ip6.arpa.'];
      const faults: string[] = [];
      for (const cache of CACHES)
        await this.#flushOne(cache, zones).catch((error: unknown) => faults.push(messageOf(error)));
      [this.fault] = faults;
      if (this.fault) this.#isDue = true;
      else this.#flushedApex = apex;
      await sleep(this.fault ? RETRY_MS : PAUSE_MS, this.#closing.signal);
    }
    this.#isBusy = false;
  }

  async #flushOne(cache: (typeof CACHES)[number], zones: string[]): Promise<void> {
    const { folder, processes } = this;
    if (!existsSync(join(folder, cache.socket))) return;
    const options = [`--config-dir=${folder}`, `--socket-dir=${folder}`];
    const argv = [requireTool(cache.tool), ...options, ...cache.words(zones)];
    const { stdout, stderr, ...exit } = await withDeadline(CONTROL_MS, this.#closing.signal, (signal) =>
      processes.capture({ argv }, signal),
    ).catch((error: unknown) => {
      throw new Error(`${cache.tool}: ${messageOf(error)}`);
    });
    const said = `${stdout}${stderr}`.trim().split('\n').at(-1) ?? '';
    if (exit.code !== 0 && !NOT_RUNNING.test(said))
      throw new Error(`${cache.tool} ${describeExit(exit)}: ${said}`);
  }
}
