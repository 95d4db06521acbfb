import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { monotonicNow, sleep } from '../../util/time.js';
import type { LogFile } from '../logs/log-file.js';
import { Companion, renice } from '../process/companion.js';
import type { Paths } from '../system/paths.js';
import { findTool } from '../system/tools.js';

const START_MS = 20_000;
/** Keeps a podman that cannot start from being launched at every call. */
const RETRY_MS = 2000;
/** It ends by itself once no daemon has used it for this long. Containers do not depend on it. */
const IDLE_SECONDS = 60;

/** Podman has no daemon, so where the host runs no `podman system service`, Kedge does. */
export class PodmanService {
  readonly socket: string;
  #starting: Promise<boolean> | undefined;
  #failedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly paths: Paths,
    readonly log: LogFile,
  ) {
    this.socket = join(paths.run, 'podman.sock');
  }

  /** Call when the socket refuses. Resolves with whether it is now there. */
  revive(): Promise<boolean> {
    this.#starting ??= this.#start().finally(() => {
      this.#starting = undefined;
    });
    return this.#starting;
  }

  async #start(): Promise<boolean> {
    const podman = findTool('podman');
    if (!podman || monotonicNow() - this.#failedAt < RETRY_MS) return false;
    const companion = new Companion(this.paths, 'podman', this.log);
    if (!companion.pid) {
      rmSync(this.socket, { force: true });
      companion.start({
        argv: [podman, 'system', 'service', `--time=${IDLE_SECONDS}`, `unix://${this.socket}`],
      });
      // Containers would inherit a companion's priority.
      if (companion.pid) renice(companion.pid, 0);
    }
    const giveUpAt = monotonicNow() + START_MS;
    do await sleep(20);
    while (companion.pid && !existsSync(this.socket) && monotonicNow() < giveUpAt);
    const isUp = companion.pid !== undefined && existsSync(this.socket);
    if (!isUp) this.#failedAt = monotonicNow();
    return isUp;
  }
}
