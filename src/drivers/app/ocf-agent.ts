import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { resourceKeywords } from '../../config/keywords/resource.js';
import { parseKeyword } from '../../config/language/keyword.js';
import { ShuttingDown } from '../../errors.js';
import type { FenceCommands } from '../../host/fence.js';
import type { Command, Exit } from '../../host/process/spawn.js';
import { defaultNodeName } from '../../host/system/paths.js';
import { identityOf, isAlive, type ProcessIdentity, signalProcess } from '../../host/system/procfs.js';
import { abortable, ifFinite, TimedOut, withDeadline } from '../../util/time.js';
import type { Resource } from '../driver.js';
import { commandFor } from '../process-keywords.js';
import { type AgentResult, EXIT_REASON_PREFIX, NOT_RUNNING, UNUSABLE, UP_CODES } from './ocf-codes.js';
import { agentLabel, type OcfValues, type ocfKeywords } from './ocf-keywords.js';
import { type AgentMetadata, type OcfAction, parseMetadata } from './ocf-metadata.js';
import { instanceName, stateFolder } from './ocf-state.js';
import { Attributes } from './pacemaker/attributes.js';
import { underPacemaker } from './pacemaker/environment.js';

// Calls an agent the way that Pacemaker does.

export interface OcfMemo {
  /** The agent's start, or an action on its role, while it runs. */
  starter?: ProcessIdentity;
  /** The start has succeeded, so a monitor is no longer a probe. */
  isStarted?: boolean;
  /** The oldest process that the start left. */
  main?: ProcessIdentity;
  /** The server has been among the resource's processes, so it is gone if they are. */
  hadProcesses?: boolean;
  /** The cluster's properties as they were when the agent was told to follow. Absent while it follows nobody. */
  followed?: Record<string, string>;
  /** The primary that was demoted in good order before the last election. */
  handedOverBy?: string;
}

export type OcfApp = Resource<typeof ocfKeywords, OcfMemo>;

const DEFAULT_INTERVAL_MS = 10_000;
const METADATA_TIMEOUT_MS = 20_000;
const DEFAULT_TIMEOUT_MS = parseKeyword(resourceKeywords.timeout, undefined);
/** What an agent is told when there is no limit: agents do sums with it, some in 32 bits. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** By the agent's path, and for as long as its file is unchanged. */
const knownMetadata = new Map<string, { changedAt: number; metadata: AgentMetadata }>();

function agentPath({ ocf_root, agent }: OcfValues): string {
  return join(ocf_root, 'resource.d', agent.provider, agent.type);
}

export function whyAgentIsMissing(values: OcfValues): string | undefined {
  if (existsSync(agentPath(values))) return undefined;
  return `there is no agent ${agentPath(values)}; the usual ones come with the resource-agents package`;
}

export function monitorIntervalMs(values: OcfValues): number {
  const advised = knownMetadata.get(agentPath(values))?.metadata.monitorIntervalMs;
  return values.check_interval ?? advised ?? DEFAULT_INTERVAL_MS;
}

export function remember(app: OcfApp, change: OcfMemo): void {
  app.memo.set({ ...app.memo.get(), ...change });
}

export async function rememberStarted(app: OcfApp): Promise<void> {
  const [main] = await app.processes.members();
  const found = main && app.values.promotable && { hadProcesses: true };
  remember(app, { isStarted: true, starter: undefined, main: main && identityOf(main), ...found });
}

/** A refusal stands until the agent or its parameters change. */
const versionOf = (values: OcfValues): string =>
  JSON.stringify([agentPath(values), knownMetadata.get(agentPath(values))?.changedAt, values.params]);

/** Why a promotable agent cannot be run, if it has asked for more of Pacemaker than Kedge has. */
export function refusalOf(app: OcfApp): string | undefined {
  const call = new Attributes(app).refusal(versionOf(app.values));
  return call && `${agentLabel(app.values)} needs Pacemaker, as Kedge does not answer \`${call}\``;
}

/** A start is not shown the primary. An agent would wait for it there, where no election could call that off. */
function primarySeenBy({ replicaSet, memo }: OcfApp): string | undefined {
  if (replicaSet?.isPromoted) return replicaSet.node;
  return memo.get()?.followed && replicaSet?.record.phase === 'serving'
    ? replicaSet.record.primary
    : undefined;
}

async function agentCommand(
  app: OcfApp,
  action: string,
  timeoutMs: number,
  intervalMs = 0,
): Promise<Command> {
  const { values, host } = app;
  const command = await commandFor(app, [agentPath(values), action]);
  const env = {
    HA_RSCTMP: stateFolder(host.paths, command.runAs),
    // With nowhere else to log, the agents' library writes to stderr.
    HA_LOGFACILITY: 'none',
    OCF_RESKEY_CRM_meta_on_node: defaultNodeName(process.env),
    ...command.env,
    ...Object.fromEntries(values.params.map(([name, value]) => [`OCF_RESKEY_${name}`, value])),
    OCF_ROOT: values.ocf_root,
    OCF_RA_VERSION_MAJOR: '1',
    OCF_RA_VERSION_MINOR: '1',
    OCF_RESOURCE_INSTANCE: instanceName(app),
    OCF_RESOURCE_PROVIDER: values.agent.provider,
    OCF_RESOURCE_TYPE: values.agent.type,
    OCF_EXIT_REASON_PREFIX: EXIT_REASON_PREFIX,
    OCF_RESKEY_CRM_meta_name: action,
    OCF_RESKEY_CRM_meta_timeout: String(Math.ceil(Math.min(timeoutMs, LONGEST_TIMEOUT_MS))),
    OCF_RESKEY_CRM_meta_interval: String(Math.ceil(intervalMs)),
  };
  await host.processes.turn();
  if (!values.promotable) return { ...command, env };
  return underPacemaker(
    app,
    { ...command, env },
    { primary: primarySeenBy(app), version: versionOf(values) },
  );
}

export async function metadataOf(app: OcfApp): Promise<AgentMetadata> {
  const missing = whyAgentIsMissing(app.values);
  if (missing) throw new Error(missing);
  const path = agentPath(app.values);
  const changedAt = statSync(path).ctimeMs;
  const known = knownMetadata.get(path);
  if (known?.changedAt === changedAt) return known.metadata;
  const command = await agentCommand(app, 'meta-data', METADATA_TIMEOUT_MS);
  try {
    const { stdout } = await withDeadline(METADATA_TIMEOUT_MS, app.signal, (signal) =>
      app.commands.capture(command, signal),
    );
    const metadata = parseMetadata(stdout);
    knownMetadata.set(path, { changedAt, metadata });
    return metadata;
  } catch (error) {
    if (app.signal.aborted || !(error instanceof TimedOut)) throw error;
    // Advice is not worth a failed start or stop.
    return parseMetadata('');
  }
}

/** The action's own keyword, then a `timeout` that was changed, then the agent's advice. */
export async function timeoutOf(app: OcfApp, action: OcfAction): Promise<number> {
  const { values } = app;
  const advised = (await metadataOf(app)).timeoutsMs[action];
  const { start_timeout: start, stop_timeout: stop, check_timeout: monitor } = values;
  const own = { start, stop, monitor, promote: start, demote: stop, notify: undefined }[action];
  const general = values.timeout === DEFAULT_TIMEOUT_MS ? (advised ?? values.timeout) : values.timeout;
  const limit = own ?? general;
  return action === 'monitor' ? Math.min(limit, values.status_timeout) : limit;
}

/** A probe asks whether the resource runs at all, and agents know it by its interval of 0. */
export async function monitor(app: OcfApp, isProbe: boolean): Promise<AgentResult> {
  const limit = await timeoutOf(app, 'monitor');
  const intervalMs = isProbe ? 0 : Math.max(1, monitorIntervalMs(app.values));
  const command = await agentCommand(app, 'monitor', limit, intervalMs);
  const { stderr, code, signal } = await withDeadline(limit, app.signal, (limited) =>
    app.commands.capture(command, limited),
  );
  return { action: 'monitor', code, signal, output: stderr };
}

/** The output goes to the log and not to a pipe, which a server could inherit and outlive. */
async function runLogged(
  app: OcfApp,
  action: OcfAction,
  run: (command: Command, signal: AbortSignal) => Promise<Exit>,
  label: string = action,
): Promise<AgentResult> {
  const limit = await timeoutOf(app, action);
  const command = await agentCommand(app, action, limit);
  const outputStart = await app.output.end();
  app.log(`running the agent's ${label}`);
  const exit = await withDeadline(limit, app.signal, (signal) => run(command, signal));
  return { ...exit, action, output: await app.output.tailSince(outputStart, 200, 16_000) };
}

export function runStart(app: OcfApp): Promise<AgentResult> {
  return runLogged(app, 'start', async (command, signal) => {
    signal.throwIfAborted();
    const { identity, exited } = await app.processes.launch(command, app.output);
    app.memo.set({ starter: identity });
    return abortable(exited, signal);
  });
}

/** These may restart the server, so they run among the resource's processes, as a start does. */
export async function runRoleAction(
  app: OcfApp,
  action: 'promote' | 'demote' | 'notify',
  options: { variables: Record<string, string>; label?: string; beforeLaunch?: () => void },
): Promise<AgentResult> {
  const run = async (command: Command, signal: AbortSignal): Promise<Exit> => {
    signal.throwIfAborted();
    options.beforeLaunch?.();
    const env = { ...command.env, ...options.variables };
    const { identity, exited } = await app.processes.launch({ ...command, env }, app.output);
    remember(app, { starter: identity });
    return abortable(exited, signal).catch((error: unknown) => {
      if (!(error instanceof ShuttingDown)) signalProcess(identity, 'SIGKILL');
      throw error;
    });
  };
  const result = await runLogged(app, action, run, options.label);
  const { main } = app.memo.get() ?? {};
  if (main && !isAlive(main)) await rememberStarted(app);
  return result;
}

export function runStop(app: OcfApp): Promise<AgentResult> {
  return runLogged(app, 'stop', (command, signal) => app.commands.run(command, signal));
}

export async function fenceCommandsOf(app: OcfApp): Promise<FenceCommands> {
  const [stopMs, monitorMs] = [await timeoutOf(app, 'stop'), await timeoutOf(app, 'monitor')];
  const command = await agentCommand(app, 'monitor', monitorMs);
  const stop = await agentCommand(app, 'stop', stopMs);
  const check = { command, timeoutMs: ifFinite(monitorMs), downCodes: [NOT_RUNNING, ...UNUSABLE] };
  const { promotable } = app.values;
  // A stop may refuse what is promoted, and a monitor calls a promoted server that was killed failed.
  const script = '"$0" stop || { "$0" demote; exec "$0" stop; }';
  return {
    stop: promotable ? { ...stop, argv: ['/bin/sh', '-c', script, agentPath(app.values)] } : stop,
    stopTimeoutMs: ifFinite(stopMs),
    check: promotable ? { ...check, upCodes: UP_CODES } : check,
    // An agent's stop returns only once the resource is down.
    patienceMs: 0,
  };
}

/** Waits for a start that was interrupted, or that an earlier daemon left. Returns whether it has ended. */
export async function awaitEarlierStart(app: OcfApp): Promise<boolean> {
  const starter = app.memo.get()?.starter;
  return !starter || app.processes.endsWithin(starter, await timeoutOf(app, 'start'), app.signal);
}
