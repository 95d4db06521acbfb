import { withDeadline } from '../../util/time.js';
import type { Processes } from '../process/processes.js';
import { describeExit } from '../process/spawn.js';
import { requireTool } from '../system/tools.js';
import { isNews, type Link, parseFailures, parseLinks } from './links.js';
import { NetworkMonitor } from './monitor.js';

const BATCH_TIMEOUT_MS = 15_000;
const MOST_BYTES = 64 * 1024 * 1024;

/**
 * Gives a line for `ip -batch`, or nothing. It is called at the last moment, with a copy of the links that
 * the whole batch shares, so it should enter there what the plans after it must know.
 */
export type Plan = (links: Link[]) => string | undefined;

interface Request {
  plan?: Plan;
  rereads: boolean;
  resolve(links: readonly Link[]): void;
  reject(error: unknown): void;
}

/** `ip` answered that it did not make a change. After any other error, it may have. */
export class ChangeRefused extends Error {}

/** The host's devices and addresses. Whatever is asked for while one `ip` runs shares the next. */
export class Network {
  readonly #monitor = new NetworkMonitor((line) => this.#onEvent(line));
  readonly #watchers = new Set<(links: readonly Link[]) => void>();
  #links: readonly Link[] = [];
  #isStale = true;
  #queue: Request[] = [];
  #isBusy = false;
  /** Events that came while `ip` ran. Most are its own doing, which its answer will show. */
  #unjudged: (string | undefined)[] | undefined;

  constructor(private readonly processes: Processes) {}

  /** As last read, which may be out of date. */
  get lastLinks(): readonly Link[] {
    return this.#links;
  }

  /** Starts no process unless something has changed. */
  async links(): Promise<readonly Link[]> {
    this.#monitor.start();
    return this.#isCurrent() && !this.#unjudged?.length ? this.#links : this.#request();
  }

  /** For after a change that another program made, whose event may still be on its way. */
  async reread(): Promise<readonly Link[]> {
    this.#monitor.start();
    return this.#request(undefined, true);
  }

  /** Makes a change, and gives the links as they are after it. */
  async change(plan: Plan): Promise<readonly Link[]> {
    this.#monitor.start();
    return this.#request(plan);
  }

  /** Calls back whenever the links have been read anew. Returns the way to stop. */
  watch(onRead: (links: readonly Link[]) => void): () => void {
    this.#watchers.add(onRead);
    return () => this.#watchers.delete(onRead);
  }

  #isCurrent(): boolean {
    return !this.#isStale && this.#monitor.isListening;
  }

  #onEvent(line: string | undefined): void {
    if (this.#unjudged) this.#unjudged.push(line);
    else if (line === undefined || isNews(line, this.#links)) {
      this.#isStale = true;
      // A failure shows in the next status, which has to read the links too.
      if (this.#watchers.size > 0) this.#request().catch(() => {});
    }
  }

  #request(plan?: Plan, rereads = false): Promise<readonly Link[]> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ plan, rereads, resolve, reject });
      if (!this.#isBusy) void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#isBusy = true;
    while (this.#queue.length > 0) {
      await this.processes.turn();
      const requests = this.#queue.splice(0);
      await this.#serve(requests).catch((error: unknown) => {
        for (const { reject } of requests) reject(error);
      });
    }
    this.#isBusy = false;
  }

  async #serve(requests: Request[]): Promise<void> {
    if (!this.#isCurrent() || requests.some(({ rereads }) => rereads)) await this.#run([]);
    const draft = structuredClone(this.#links) as Link[];
    const changes = requests.flatMap(({ plan, reject }) => {
      try {
        const line = plan?.(draft);
        return line === undefined ? [] : { line, reject };
      } catch (error) {
        reject(error);
        return [];
      }
    });
    const failures = changes.length > 0 ? await this.#run(changes.map(({ line }) => line)) : [];
    for (const [number, why] of failures) {
      const change = changes[number - 1];
      change?.reject(new ChangeRefused(`ip ${change.line}: ${why}`));
    }
    for (const { resolve } of requests) resolve(this.#links);
  }

  /** Runs the lines, and reads the links in the same process. */
  async #run(lines: string[]): Promise<Map<number, string>> {
    const command = {
      argv: [requireTool('ip'), '-json', '-force', '-batch', '-'],
      input: [...lines, 'address show', ''].join('\n'),
    };
    const events: (string | undefined)[] = [];
    this.#unjudged = events;
    this.#isStale = true;
    try {
      const { stdout, stderr, ...exit } = await withDeadline(BATCH_TIMEOUT_MS, undefined, (signal) =>
        this.processes.exchange(command, { family: 'ip -batch', mostBytes: MOST_BYTES }, signal),
      );
      if (stdout.length === 0) throw new Error(`ip ${describeExit(exit)}: ${stderr.trim()}`);
      // A list that changed while it was read may lack an address that was there all along.
      if (stderr.includes('Dump was interrupted')) await this.#run([]);
      else [this.#links, this.#isStale] = [parseLinks(stdout.toString()), false];
      for (const watcher of this.#watchers) watcher(this.#links);
      return parseFailures(stderr);
    } finally {
      this.#unjudged = undefined;
      for (const line of events) this.#onEvent(line);
    }
  }
}
