import { text } from 'node:stream/consumers';
import { settlesWithin } from '../../util/time.js';
import type { OutputLog } from '../logs/output-log.js';
import type { Creation, HostConfig, Inspection, Resources } from './api.js';
import { type Connection, EngineRefusal, undefinedIfMissing } from './connection.js';
import { EngineEvents } from './events.js';
import { type ExecResult, execIn } from './exec.js';
import { copyOutput } from './output.js';
import { type Pull, pullImage } from './pull.js';
import { type ApiVersion, creationFor, warningsFor } from './versions.js';

/** For calls whose only deadline is the caller's. */
const UNLIMITED = Number.POSITIVE_INFINITY;
/** How long the last lines of a container that has ended may take. */
const DRAIN_MS = 3000;
const REMOVAL_MS = 30_000;

/** One dockerd, or one podman service. */
export class Engine {
  readonly events: EngineEvents;
  readonly #copies = new Map<string, { ended: Promise<void>; closer: AbortController }>();

  constructor(private readonly connection: Connection) {
    this.events = new EngineEvents(connection);
  }

  async imageId(image: string, signal: AbortSignal): Promise<string | undefined> {
    const found = this.connection.ask<{ Id: string }>({ path: `/images/${image}/json` }, signal);
    return (await found.catch(undefinedIfMissing))?.Id;
  }

  pull(pull: Pull, signal: AbortSignal): Promise<void> {
    return pullImage(this.connection, pull, signal);
  }

  inspect(name: string, signal: AbortSignal): Promise<Inspection | undefined> {
    return this.connection
      .ask<Inspection>({ path: `/containers/${name}/json` }, signal)
      .catch(undefinedIfMissing);
  }

  /** Those that have all these labels, running or not. */
  list(labels: Record<string, string>, signal: AbortSignal) {
    const filters = JSON.stringify({ label: Object.entries(labels).map((pair) => pair.join('=')) });
    const call = { path: '/containers/json', query: { all: '1', filters } };
    return this.connection.ask<{ Id: string; Names: string[]; Labels: Record<string, string> }[]>(
      call,
      signal,
    );
  }

  async create(name: string, asked: Creation, signal: AbortSignal) {
    const LogConfig = asked.HostConfig.LogConfig ?? (await this.#boundedLog(signal));
    const wanted = { ...asked, HostConfig: { ...asked.HostConfig, LogConfig } };
    let ours: string[] = [];
    const body = (version: ApiVersion): Creation => {
      ours = warningsFor(version, wanted);
      return creationFor(this.connection.address.kind, version, wanted);
    };
    const call = { method: 'POST', path: '/containers/create', query: { name }, body } as const;
    const made = await this.connection.ask<{ Id: string; Warnings: string[] | null }>(
      call,
      signal,
      UNLIMITED,
    );
    return { Id: made.Id, Warnings: [...ours, ...(made.Warnings ?? [])] };
  }

  /** By default both engines keep all that a container has ever printed. Docker's other drivers refuse these options. */
  async #boundedLog(signal: AbortSignal): Promise<HostConfig['LogConfig']> {
    if (this.connection.address.kind !== 'docker') return { Config: { 'max-size': '32m' } };
    const info = await this.connection.ask<{ LoggingDriver?: string }>({ path: '/info' }, signal);
    if (info.LoggingDriver !== 'json-file') return undefined;
    return { Type: 'json-file', Config: { 'max-size': '8m', 'max-file': '4' } };
  }

  start(id: string, signal: AbortSignal): Promise<void> {
    return this.connection.ask({ method: 'POST', path: `/containers/${id}/start` }, signal, UNLIMITED);
  }

  /** Resolves with the exit code. */
  async wait(id: string, signal: AbortSignal): Promise<number> {
    const call = { method: 'POST', path: `/containers/${id}/wait` } as const;
    return (await this.connection.ask<{ StatusCode: number }>(call, signal, UNLIMITED)).StatusCode;
  }

  exec(id: string, argv: readonly string[], signal: AbortSignal): Promise<ExecResult> {
    return execIn(this.connection, id, argv, signal);
  }

  kill(id: string, name: string, signal: AbortSignal): Promise<void> {
    const call = { method: 'POST', path: `/containers/${id}/kill`, query: { signal: name } } as const;
    return this.connection.ask(call, signal);
  }

  /** `withVolumes` destroys its anonymous volumes too. */
  async remove(id: string, signal: AbortSignal, withVolumes = false): Promise<void> {
    const call = {
      method: 'DELETE',
      path: `/containers/${id}`,
      query: { force: '1', v: withVolumes ? '1' : '0' },
    } as const;
    await this.connection.ask(call, signal, REMOVAL_MS).catch(undefinedIfMissing);
  }

  async update(id: string, limits: Resources, signal: AbortSignal): Promise<void> {
    const path = `/containers/${id}/update`;
    await this.connection
      .ask({ method: 'POST', path, body: () => limits }, signal)
      .catch((error: unknown) => {
        if (!(error instanceof EngineRefusal) || error.status !== 404) throw error;
        // Podman before 5.1 has this only in its own API, and in the terms of the OCI.
        const { Memory, MemorySwap, CpuShares, CpuQuota, CpuPeriod, CpusetCpus, CpusetMems } = limits;
        const body = {
          memory: Memory && { limit: Memory, swap: MemorySwap },
          cpu: { shares: CpuShares, quota: CpuQuota, period: CpuPeriod, cpus: CpusetCpus, mems: CpusetMems },
          blockIO: limits.BlkioWeight && { weight: limits.BlkioWeight },
        };
        const call = { method: 'POST', api: '/v4.3.0/libpod', path, body: () => body } as const;
        return this.connection.stream(call, signal, text);
      });
  }

  /** Copies a container's output until it ends, unless that is being done. */
  follow({ Id: id, LogPath }: Inspection, log: OutputLog, cursorFile: string): void {
    if (this.#copies.has(id)) return;
    const closer = new AbortController();
    const podmanFile = this.connection.address.kind === 'docker' ? undefined : LogPath;
    const ended = copyOutput(this.connection, { id, log, cursorFile, podmanFile }, closer.signal)
      // The next look at the status takes it up again.
      .catch(() => {})
      .finally(() => this.#copies.delete(id));
    this.#copies.set(id, { ended, closer });
  }

  /** Waits for the last lines of a container that has ended. */
  async drain(id: string): Promise<void> {
    const copy = this.#copies.get(id);
    if (copy && !(await settlesWithin(copy.ended, DRAIN_MS))) copy.closer.abort();
    await copy?.ended;
  }
}
