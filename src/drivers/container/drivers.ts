import { boolean, duration, parseBoolean } from '../../config/language/converters.js';
import { allLive, type Keywords } from '../../config/language/keyword.js';
import { Interrupted, ShuttingDown } from '../../errors.js';
import { ContainerFiles, type CreatedContainer } from '../../host/containers/container-files.js';
import { type RecordedEnd, readRecordedEnd, recordExitCode } from '../../host/process/exit-record.js';
import { TIMEOUT_GRACE_MS } from '../../host/process/processes.js';
import { isAlive } from '../../host/system/procfs.js';
import { sameJson } from '../../util/records.js';
import { TimedOut, withDeadline } from '../../util/time.js';
import type { Driver, Resource } from '../driver.js';
import { checkOf, probesOf } from '../probe-keywords.js';
import { awaitPass } from '../probing.js';
import { taskKeywords, taskStatus } from '../task/keywords.js';
import { whyContainerReaches, whyServiceContainerReaches } from './confinement.js';
import { Container, type EngineType } from './container.js';
import { folderOf, nameOf } from './identity.js';
import type { Image } from './image.js';
import { type Contained, containerKeywords } from './keywords.js';
import { engineLimits, fixedAtStart } from './limits.js';
import { containerProbeKeywords } from './probe-keywords.js';
import { probeContainer } from './probes.js';
import { containerStatus, describeEnd } from './status.js';
import { validate, validateProbes } from './validation.js';

const PAUSE_IMAGE = 'ghcr.io/opensvc/pause';
const ENGINE_PATIENCE_MS = 10_000;
const { required: _, ...optionalImage } = containerKeywords.image;

const serviceKeywords = {
  ...containerKeywords,
  image: { ...optionalImage, default: PAUSE_IMAGE },
  detach: {
    type: boolean,
    default: 'true',
    text: 'If false, the container is a step of the start, which waits for it to exit with 0. Its status is n/a.',
  },
  rm: {
    type: boolean,
    default: 'false',
    live: true,
    text: 'Remove the container when it stops. Otherwise it is started again with what it wrote, unless anything about it has changed.',
  },
  log_outputs: { type: boolean, default: 'true', text: "Copy what it prints to the resource's log." },
  min_uptime: {
    type: duration,
    default: '200ms',
    live: true,
    text: 'How long the container must stay up for its start to count.',
  },
  ...containerProbeKeywords,
} as const satisfies Keywords;

// Each run reads the keywords afresh, so no change needs a restart.
const runKeywords = allLive({
  ...containerKeywords,
  ...taskKeywords,
  rm: {
    type: { ...boolean, unsupported: (text) => (parseBoolean(text) ? undefined : text) },
    default: 'true',
    inherit: 'never',
    text: "A task's container is always removed after its run.",
  },
} as const satisfies Keywords);

type Service = Resource<typeof serviceKeywords>;
type Task = Resource<typeof runKeywords>;

const ENGINES = {
  docker: 'Docker',
  podman: 'podman',
  oci: "the node's engine: Docker if it is installed, else podman",
};

const common = {
  isFoundation: false,
  isOnBlockDevice: false,
  whyReachesHost: whyContainerReaches,
  label: ({ image }: { image?: Image }) => image?.text ?? '',
  allowanceMs: ({ pull_timeout }: { pull_timeout: number }) => pull_timeout,
  fence: (resource: Contained) => [{ containers: folderOf(resource) }],
};

const containerOf = (service: Service): Container => new Container(service, service.values.log_outputs);
const isDisposable = ({ values }: Service): boolean => values.rm || values.run_args?.rm === true;

/** What an earlier daemon started. A step counts even if it has ended, as the engine has its exit code. */
async function adopt(service: Service, container: Container): Promise<CreatedContainer | undefined> {
  const created = service.isResumed ? container.current : undefined;
  const found = created && (await container.look(created));
  if (!found || !(service.values.detach ? found.State.Running : found.State.Status !== 'created'))
    return undefined;
  service.log(`adopted the container ${created.name}`);
  return created;
}

async function assertStaysUp(
  { values, processes, signal }: Service,
  container: Container,
  created: CreatedContainer,
) {
  const { main } = created;
  if (main && !(await processes.endsWithin(main, values.min_uptime, signal))) return;
  const isEnded = await withDeadline(5000, signal, (limited) => container.wait(created, limited)).then(
    () => true,
    () => false,
  );
  signal.throwIfAborted();
  if (!main && !isEnded)
    throw new Error("the container's process cannot be seen; run Kedge on the same host as the engine");
  throw new Error(`${describeEnd(await container.look(created))} right after it was started`);
}

async function awaitCheck(service: Service, container: Container, created: CreatedContainer): Promise<void> {
  const { values } = service;
  if (!values.check) return;
  const probe = checkOf(values, values.check);
  await withDeadline(values.start_timeout ?? values.timeout, service.signal, (signal) =>
    awaitPass({ ...service, signal }, probe, probeContainer, async () => {
      if (!isAlive(created.main))
        throw new Error(`${describeEnd(await container.look(created))} before its check passed`);
    }),
  );
}

async function start(service: Service, type: EngineType): Promise<void> {
  const { values, signal } = service;
  const container = containerOf(service);
  try {
    let created = await adopt(service, container);
    if (!created && container.current) await container.end();
    created ??= await container.launch({ type, name: nameOf(service), isDisposable: isDisposable(service) });
    if (values.detach) {
      await assertStaysUp(service, container, created);
      return await awaitCheck(service, container, created);
    }
    const step = created;
    const limitMs = values.start_timeout ?? values.timeout;
    const code = await withDeadline(limitMs, signal, (limited) => container.wait(step, limited));
    if (code !== 0) throw new Error(`the container exited with code ${code}`);
  } catch (error) {
    if (!(error instanceof Interrupted)) await container.end(TIMEOUT_GRACE_MS);
    throw error;
  }
  await container.end();
}

async function keepCurrent(service: Service): Promise<undefined> {
  const container = containerOf(service);
  const created = container.current;
  if (!created || !isAlive(created.main)) return;
  if (created.isDisposable !== isDisposable(service))
    container.containerFiles.record(Object.assign(created, { isDisposable: isDisposable(service) }));
  const limits = engineLimits(service.limits);
  if (sameJson(limits, created.limits)) return;
  const fixed = fixedAtStart(created.limits, limits);
  if (fixed.length > 0)
    throw new Error(`this change of ${fixed.join(' and ')} needs a restart of the container`);
  await container.engineOf(created).update(created.id, limits, service.signal);
  // Its limits are no longer those that it was created with, so it is not used again.
  container.containerFiles.record({ ...created, limits, digest: '' });
  service.log('changed the limits of the container');
}

const TOOLS: Record<EngineType, Driver['tools']> = {
  docker: ['dockerd'],
  podman: ['podman'],
  oci: [['dockerd', 'podman']],
};

/** Asks only the engines that have had a container of this resource, so a node without any needs none. */
async function removeAll(resource: Contained): Promise<void> {
  for (const containerFiles of ContainerFiles.allIn(folderOf(resource))) {
    if (containerFiles.created) await new Container(resource, false).sweep(containerFiles.created.engine);
    if (!containerFiles.isPermitted) containerFiles.vacate();
  }
}

function containerDriver(type: EngineType): Driver<typeof serviceKeywords> {
  return {
    ...common,
    id: `container.${type}`,
    tools: TOOLS[type],
    summary: `A container in ${ENGINES[type]}.`,
    keywords: serviceKeywords,
    whyReachesHost: whyServiceContainerReaches,
    validate(texts) {
      const isDetached = parseBoolean(texts.detach ?? 'true') !== false;
      return [...validate(texts, isDetached), ...validateProbes(texts, isDetached)];
    },

    status: async (service) =>
      service.values.detach ? containerStatus(containerOf(service), service.signal) : { status: 'n/a' },
    start: (service) => start(service, type),
    stop: (service) => containerOf(service).end(),
    unprovision: removeAll,
    upkeep: keepCurrent,
    probing: {
      timed: (values) => (values.detach ? probesOf(values, values.check) : {}),
      run: probeContainer,
    },

    async signal(service, name) {
      const container = containerOf(service);
      const created = container.current;
      if (created && isAlive(created.main))
        await container.engineOf(created).kill(created.id, name, service.signal);
    },

    watch(service, onChange) {
      const container = containerOf(service);
      const created = container.current;
      if (!created) return () => {};
      const names = [created, ...created.joined].map(({ name }) => name);
      return container.engineOf(created).events.watch(names, onChange);
    },
  };
}

/** Ends the run's container when the run ends, is stopped or has no time left. It outlives the daemon. */
async function supervised<T>(container: Container, work: () => Promise<T>): Promise<T> {
  try {
    const result = await work();
    await container.end();
    return result;
  } catch (error) {
    if (!(error instanceof ShuttingDown))
      await container.end(error instanceof TimedOut ? TIMEOUT_GRACE_MS : undefined);
    throw error;
  }
}

const containerOfRun = (task: Task): Container => new Container(task, task.values.log, task.runId);

async function endOfAdopted(
  { exitFile = '', signal, shutdown }: Task,
  container: Container,
): Promise<RecordedEnd> {
  const recorded = readRecordedEnd(exitFile);
  const created = container.current;
  if (typeof recorded.exit === 'object') return recorded;
  // A fence takes the permit away.
  if (!created) return { exit: container.containerFiles.created ? 'killed' : 'not started' };
  // The run's time may be up by now, though it ended in time.
  const found = await withDeadline(ENGINE_PATIENCE_MS, shutdown, (limited) =>
    container.look(created, limited),
  ).catch(() => 'unheard' as const);
  const state = found === 'unheard' ? undefined : found?.State;
  if (!found) return {};
  if (state?.Status === 'created') return { exit: 'not started' };
  const hasEnded = state?.Status === 'exited';
  const code = hasEnded ? state.ExitCode : await container.wait(created, signal);
  recordExitCode(exitFile, code);
  return { exit: { code, signal: null }, at: (hasEnded && Date.parse(state.FinishedAt ?? '')) || Date.now() };
}

function taskDriver(type: EngineType): Driver<typeof runKeywords> {
  return {
    ...common,
    id: `task.${type}`,
    tools: TOOLS[type],
    summary: `A container that runs by its schedule or by \`run\`, in ${ENGINES[type]}.`,
    keywords: runKeywords,
    isContained: true,
    validate: (texts) => validate(texts, false),

    status: async ({ values, task }) => taskStatus(values, task),

    async start() {
      // Being started only puts the schedule into effect.
    },
    async stop() {
      // The lifecycle interrupts the runs, and each ends its own container.
    },
    unprovision: removeAll,

    run(task, environment) {
      const { values, signal, runId = '' } = task;
      const container = containerOfRun(task);
      const name = values.max_parallel > 1 ? `${nameOf(task)}.${runId.slice(0, 8)}` : nameOf(task);
      return supervised(container, async () => {
        const created = await container.launch({ type, name, isDisposable: true, environment });
        await removeAll(task).catch(() => {});
        const limitMs = values.run_timeout ?? values.timeout;
        const code = await withDeadline(limitMs, signal, (limited) => container.wait(created, limited));
        // The engine forgets the code when the container is removed.
        recordExitCode(task.exitFile ?? '', code);
        return { code, signal: null };
      });
    },

    awaitRun(task) {
      const container = containerOfRun(task);
      return supervised(container, () => endOfAdopted(task, container));
    },
  };
}

const TYPES = ['docker', 'oci', 'podman'] as const;
export const CONTAINER_DRIVERS = TYPES.map(containerDriver);
export const CONTAINER_TASKS = TYPES.map(taskDriver);
