import { createHash } from 'node:crypto';
import { constants } from 'node:os';
import { Interrupted, messageOf } from '../../errors.js';
import type { Creation, EngineAddress, EngineKind, Inspection } from '../../host/containers/api.js';
import { EngineDown, EngineRefusal } from '../../host/containers/connection.js';
import {
  ContainerFiles,
  type CreatedContainer,
  killContainers,
  mainProcessOf,
  processesOf,
} from '../../host/containers/container-files.js';
import type { Engine } from '../../host/containers/engine.js';
import { isAlive, signalProcess } from '../../host/system/procfs.js';
import { sameJson } from '../../util/records.js';
import { abortable, settlesWithin, sleep, TimedOut, withDeadline } from '../../util/time.js';
import { creationOf, withVolumesOf } from './creation.js';
import { folderOf, MAIN_SLOT, NAME_LABEL, ownerLabels, SLOT_LABEL } from './identity.js';
import { obtainImage } from './image.js';
import type { Contained } from './keywords.js';
import { engineLimits } from './limits.js';
import { namespacesOf } from './namespaces.js';

export type EngineType = EngineKind | 'oci';

const STOP_GRACE_MS = 10_000;
/** How long killed processes get to vanish. One that takes longer is stuck in the kernel. */
const KILL_WAIT_MS = 15_000;
const LAUNCH_MS = 120_000;
const CREATION_PATIENCE_MS = 15_000;
const RETRY_MS = 250;

function signalNamed(text = 'TERM'): NodeJS.Signals {
  const known = Object.entries(constants.signals).find(
    ([name, number]) => name === `SIG${text.replace(/^SIG/, '')}` || number === Number(text),
  );
  return (known?.[0] ?? 'SIGTERM') as NodeJS.Signals;
}

/** The engine finishes a creation whose caller has gone, and only its answer tells what there is to remove. */
async function outlasting<T>(
  signal: AbortSignal,
  shutdown: AbortSignal,
  work: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const givenUp = new AbortController();
  const working = work(givenUp.signal);
  try {
    return await abortable(working, signal);
  } catch (error) {
    if (await settlesWithin(working, CREATION_PATIENCE_MS, shutdown)) return working;
    throw error;
  } finally {
    givenUp.abort(signal.reason);
  }
}

export interface Launch {
  type: EngineType;
  name: string;
  isDisposable: boolean;
  environment?: Record<string, string>;
}

/** The life of one container: a resource's, or that of one run of a task. */
export class Container {
  readonly containerFiles: ContainerFiles;

  constructor(
    private readonly resource: Contained,
    private readonly keepsOutput: boolean,
    slot = MAIN_SLOT,
  ) {
    this.containerFiles = new ContainerFiles(folderOf(resource), slot);
  }

  /** The container, if it has been started in this boot and not stopped or fenced since. */
  get current(): CreatedContainer | undefined {
    return this.containerFiles.isPermitted ? this.containerFiles.created : undefined;
  }

  engineOf({ engine }: Pick<CreatedContainer, 'engine'>): Engine {
    return this.resource.host.engines.at(engine);
  }

  /** Asks the engine, and takes up what it says. Nothing if the container is gone. */
  async look(created: CreatedContainer, signal = this.resource.signal): Promise<Inspection | undefined> {
    const found = await this.engineOf(created).inspect(created.id, signal);
    if (!found) return undefined;
    const main = found.State.Running ? mainProcessOf(found.Id, found.State.Pid) : undefined;
    if (main && !sameJson(main, created.main)) {
      Object.assign(created, { main, hostname: found.Config.Hostname, stopSignal: found.Config.StopSignal });
      this.containerFiles.record(created);
    }
    // A copy that began while it ran may end without its last lines, so another follows.
    if (!found.State.Running) await this.engineOf(created).drain(found.Id);
    if (this.keepsOutput)
      this.engineOf(created).follow(found, this.resource.output, this.containerFiles.cursorFile);
    if (!found.State.Running) await this.engineOf(created).drain(found.Id);
    return found;
  }

  /** Pulls, creates and starts. If this fails, `end` must follow. */
  async launch({ type, name, isDisposable, environment = {} }: Launch): Promise<CreatedContainer> {
    const { resource, containerFiles } = this;
    const { values, host, log } = resource;
    const engine = host.engines.locate(type);
    // Before anything is awaited, so that a fence from now on finds a permit to take away.
    containerFiles.grant();
    const { modes, joined } = namespacesOf(resource, engine);
    const body = await creationOf(resource, {
      containerFiles,
      modes,
      environment,
      isDocker: engine.kind === 'docker',
    });
    const imageId = await obtainImage(resource, host.engines.at(engine));
    const digest = createHash('sha256')
      .update(JSON.stringify([engine, name, imageId, body]))
      .digest('hex');
    return withDeadline(values.start_timeout ?? LAUNCH_MS, resource.signal, async (signal) => {
      const id = await outlasting(signal, resource.shutdown, (patient) =>
        this.#create({ engine, name, digest, isDisposable }, body, patient),
      );
      const limits = engineLimits(resource.limits);
      const stopGraceMs = values.run_args?.stopGraceMs;
      const created = { engine, id, name, digest, isDisposable, limits, joined, stopGraceMs };
      containerFiles.record(created);
      signal.throwIfAborted();
      if (!containerFiles.isPermitted) throw new Interrupted('the instance was fenced');
      await host.engines.at(engine).start(id, signal);
      log(`started the container ${name} (${id.slice(0, 12)}) in ${engine.kind}`);
      await this.look(created, signal);
      return created;
    });
  }

  /** Resolves with the exit code. It outlasts an engine that is away while the container runs. */
  async wait(created: CreatedContainer, signal: AbortSignal): Promise<number> {
    for (; ; await sleep(RETRY_MS, signal)) {
      try {
        const code = await this.engineOf(created).wait(created.id, signal);
        await this.look(created, signal);
        return code;
      } catch (error) {
        if (!(error instanceof EngineDown) || !isAlive(created.main)) throw error;
      }
    }
  }

  /** Resolves once its processes are gone, whatever state the engine is in. */
  async end(graceMs?: number): Promise<void> {
    const { containerFiles, resource } = this;
    const { created, isPermitted } = containerFiles;
    // A container that was fenced, or whose start is given up, gets no time.
    if (created?.main && isPermitted && isAlive(created.main)) {
      const ms = graceMs ?? resource.values.stop_timeout ?? created.stopGraceMs ?? STOP_GRACE_MS;
      await this.#signal(created, created.stopSignal || 'SIGTERM');
      if (!(await resource.processes.endsWithin(created.main, ms, resource.shutdown)))
        resource.log('the container has not ended in time, and is killed');
    }
    containerFiles.revoke();
    if (!created) return;
    await this.#kill(created);
    await this.#clearAway(created).catch((error: unknown) => {
      if (error instanceof Interrupted) throw error;
      resource.log(`the container has ended, and is left for the next start to remove: ${messageOf(error)}`);
    });
  }

  /** Removes what earlier starts and runs have left in the engine. */
  async sweep(engine: EngineAddress): Promise<void> {
    const { resource } = this;
    const client = this.engineOf({ engine });
    for (const { Id, Labels, Names } of await client.list(ownerLabels(resource), resource.signal)) {
      const containerFiles = new ContainerFiles(folderOf(resource), Labels[SLOT_LABEL] ?? '');
      // An image that was committed from one of ours passes the labels on to containers that are not.
      const isAsNamed = Names.includes(`/${Labels[NAME_LABEL]}`) || Id === containerFiles.created?.id;
      if (!this.#isOurs(Labels) || !isAsNamed || containerFiles.isPermitted) continue;
      await client.remove(Id, resource.signal, true);
      containerFiles.vacate();
    }
  }

  #isOurs(labels: Record<string, string> | undefined): boolean {
    return Object.entries(ownerLabels(this.resource)).every(([key, value]) => labels?.[key] === value);
  }

  /** Returns the id of a new container, or of one that was kept and is still what is wanted. */
  async #create(
    wanted: Pick<CreatedContainer, 'engine' | 'name' | 'digest' | 'isDisposable'>,
    body: Creation,
    signal: AbortSignal,
  ) {
    const { name, digest } = wanted;
    const [engine, former] = [this.engineOf(wanted), this.containerFiles.created];
    const found = await engine.inspect(name, signal);
    if (found && !this.#isOurs(found.Config.Labels))
      throw new Error(
        `a container named ${name} exists and is not this resource's; remove it, or set another name`,
      );
    const isKept = found && found.Id === former?.id && former.digest === digest && !former.isDisposable;
    if (isKept && !found.State.Running) return found.Id;
    if (found && !wanted.isDisposable)
      this.resource.log(`replacing ${name}; of what it wrote, only its volumes are kept`);
    if (found) await this.#removeWithDependents(engine, found.Id, signal, former?.isDisposable);
    if (former && former.id !== found?.Id) {
      await this.engineOf(former)
        .remove(former.id, signal, former.isDisposable)
        .catch((error: unknown) => this.resource.log(`cannot remove ${former.name}: ${messageOf(error)}`));
    }
    const { Id, Warnings } = await engine.create(
      name,
      {
        ...(found && !former?.isDisposable ? withVolumesOf(found, body) : body),
        Labels: { ...body.Labels, [NAME_LABEL]: name },
      },
      signal,
    );
    for (const warning of Warnings) this.resource.log(`warning: ${warning}`);
    return Id;
  }

  /** Podman keeps a container that others have joined. The service's own are about to be restarted anyway. */
  async #removeWithDependents(
    engine: Engine,
    id: string,
    signal: AbortSignal,
    withVolumes = false,
  ): Promise<void> {
    try {
      await engine.remove(id, signal, withVolumes);
    } catch (error) {
      const dependents = /dependent containers(.*)/.exec(messageOf(error))?.[1]?.match(/[\da-f]{64}/g);
      if (!dependents) throw error;
      for (const dependent of dependents) {
        const labels = (await engine.inspect(dependent, signal))?.Config.Labels;
        if (labels && !this.#isOurs({ ...labels, 'kedge.rid': this.resource.rid })) throw error;
        await this.#removeWithDependents(engine, dependent, signal);
      }
      await engine.remove(id, signal, withVolumes);
    }
  }

  /** Only a daemon that is not root, or a signal that Node has no name for, needs the engine. */
  async #signal(created: CreatedContainer, name: string): Promise<void> {
    const direct = (): void => created.main && signalProcess(created.main, signalNamed(name));
    if (process.getuid?.() === 0 && !/RTM|^[3-6]\d$/.test(name)) return direct();
    await this.engineOf(created).kill(created.id, name, this.resource.shutdown).catch(direct);
  }

  async #kill(created: CreatedContainer): Promise<void> {
    const { shutdown } = this.resource;
    const killWithin = (ms: number) =>
      withDeadline(ms, shutdown, (signal) => killContainers([created], signal));
    try {
      await killWithin(RETRY_MS).catch(async () => {
        // They are another user's, or the container is paused.
        await this.engineOf(created)
          .remove(created.id, shutdown, created.isDisposable)
          .catch(() => {});
        await killWithin(KILL_WAIT_MS);
      });
    } catch (error) {
      if (!(error instanceof TimedOut)) throw error;
      const pids = new Set(processesOf([created]).map(({ pid }) => pid));
      throw new Error(`process ${[...pids].join(', ')} of the container is still there after SIGKILL`);
    }
  }

  /** Until the engine has seen the end too, it holds the container's mounts, and volumes cannot go. */
  async #clearAway(created: CreatedContainer): Promise<void> {
    const { shutdown } = this.resource;
    const engine = this.engineOf(created);
    const found = await this.look(created, shutdown);
    if (found?.State.Running) {
      await withDeadline(KILL_WAIT_MS, shutdown, (signal) => engine.wait(created.id, signal)).catch(
        (error: unknown) => {
          if (!(error instanceof EngineRefusal)) throw error;
        },
      );
      await this.look(created, shutdown);
    }
    if (found && !created.isDisposable) return;
    if (found) await engine.remove(created.id, shutdown, true);
    this.containerFiles.vacate();
  }
}
