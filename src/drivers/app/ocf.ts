import { parseBoolean } from '../../config/language/converters.js';
import type { KeywordTexts } from '../../config/language/keyword.js';
import { Interrupted, messageOf } from '../../errors.js';
import { TIMEOUT_GRACE_MS } from '../../host/process/processes.js';
import { isAlive, signalProcess } from '../../host/system/procfs.js';
import { didYouMean } from '../../util/suggest.js';
import { TimedOut } from '../../util/time.js';
import type { Driver, Observation } from '../driver.js';
import { checkOf, probesOf, validateCheckInterval } from '../probe-keywords.js';
import { awaitPass, probeFromHost } from '../probing.js';
import {
  awaitEarlierStart,
  fenceCommandsOf,
  metadataOf,
  monitor,
  monitorIntervalMs,
  type OcfApp,
  type OcfMemo,
  rememberStarted,
  runStart,
  runStop,
  whyAgentIsMissing,
} from './ocf-agent.js';
import { describeResult, isRunning, isUnusable, NOT_RUNNING, observationOf, SUCCESS } from './ocf-codes.js';
import { agentLabel, ocfKeywords } from './ocf-keywords.js';
import {
  assertNotRefused,
  assertPromotable,
  beginUnpromoted,
  observeRole,
  ocfRoles,
  prepareStop,
} from './ocf-roles.js';

/** Between SIGTERM and SIGKILL for what the agent's stop has left behind. */
const LEFTOVER_GRACE_MS = 5000;

async function checkParameters(app: OcfApp): Promise<void> {
  const { parameters, required } = await metadataOf(app);
  const given = app.values.params.map(([name]) => name);
  const unknown = given.filter((name) => !parameters.includes(name) && !/^(CRM_meta|trace)_/.test(name));
  for (const name of parameters.length > 0 ? unknown : [])
    app.log(`warning: the agent does not list the parameter ${name}${didYouMean(name, parameters)}`);
  const missing = required.filter((name) => !given.includes(name));
  if (missing.length > 0) throw new Error(`the agent requires ${missing.join(', ')} in params`);
}

/** An agent may refuse to stop a primary that has crashed, and that must not keep a replica from taking over. */
async function hasCrashed(app: OcfApp): Promise<boolean> {
  return app.memo.get()?.hadProcesses === true && (await app.processes.members()).length === 0;
}

async function stop(app: OcfApp, willStart = false): Promise<void> {
  const { main, starter } = app.memo.get() ?? {};
  app.processes.include(main);
  app.processes.include(starter);
  // Seen now, the children stay known even when their parent has ended.
  await app.processes.members();
  // A start that went on beside the stop could undo it.
  if (starter) signalProcess(starter, 'SIGKILL');
  if (app.values.promotable) await prepareStop(app, willStart);

  const result = await runStop(app);
  // Only the agent knows how to stop its server safely, so nothing is killed if it could not.
  if (result.code !== SUCCESS && result.code !== NOT_RUNNING && !(await hasCrashed(app)))
    throw new Error(describeResult(result));
  if ((await app.processes.members()).length > 0) app.log('ending the processes that the agent left');
  await app.processes.terminate(LEFTOVER_GRACE_MS, app.shutdown);
  if (isRunning(await monitor(app, true)))
    throw new Error("the agent's monitor still says running after its stop");
}

/** Whether it runs already, started by hand or by an earlier daemon. Clears away what half runs. */
async function isAlreadyUp(app: OcfApp): Promise<boolean> {
  if (!(await awaitEarlierStart(app))) throw new Error("the agent's earlier start has not ended");
  const probe = await monitor(app, true);
  if (isRunning(probe)) return true;
  const hasFailed = probe.code !== NOT_RUNNING && !isUnusable(probe);
  if (hasFailed) app.log(describeResult(probe));
  if (hasFailed || (await app.processes.members()).length > 0) await stop(app, true);
  return false;
}

async function startAndVerify(app: OcfApp): Promise<void> {
  const started = await runStart(app);
  if (app.values.promotable) assertNotRefused(app);
  if (started.code !== SUCCESS) throw new Error(describeResult(started));
  await assertRuns(app);
}

async function assertRuns(app: OcfApp): Promise<void> {
  const checked = await monitor(app, false);
  if (!isRunning(checked)) throw new Error(`after the start, ${describeResult(checked)}`);
}

/** Agents count on a stop after a failed start. The start's deadline may be spent by now. */
async function cleanUp(app: OcfApp): Promise<void> {
  try {
    await stop({ ...app, signal: app.shutdown });
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    app.log(`cleaning up failed: ${messageOf(error)}`);
    await app.processes.terminate(TIMEOUT_GRACE_MS, app.shutdown);
  }
}

async function observe(app: OcfApp, isProbe: boolean): Promise<Observation> {
  try {
    const result = await monitor(app, isProbe);
    return { ...observationOf(result, isProbe), ...(app.values.promotable && observeRole(app, result)) };
  } catch (error) {
    if (!(error instanceof TimedOut)) throw error;
    return { status: 'warn', log: [{ level: 'warn', message: `the agent's monitor ${error.message}` }] };
  }
}

const isPromotable = (texts: KeywordTexts): boolean => parseBoolean(texts.promotable ?? '') === true;

export const appOcf: Driver<typeof ocfKeywords, OcfMemo> = {
  id: 'app.ocf',
  summary: 'A server that an OCF resource agent, as written for Pacemaker, starts, stops and monitors.',
  keywords: ocfKeywords,
  isFoundation: false,
  isOnBlockDevice: false,
  replicates: { takesPart: isPromotable, isOnlyUse: true },
  label: (values) => values.desc ?? agentLabel(values),

  async status(app) {
    if (!app.isFoundationUp) return { status: 'n/a' };
    const { isStarted, main } = app.memo.get() ?? {};
    const missing = whyAgentIsMissing(app.values);
    if (missing) return { status: isStarted ? 'undef' : 'down', log: [{ level: 'warn', message: missing }] };
    if (main && !isAlive(main)) await rememberStarted(app);
    return observe(app, !isStarted);
  },

  async start(app) {
    await checkParameters(app);
    if (app.values.promotable) await assertPromotable(app);
    try {
      if (await isAlreadyUp(app)) app.log('is up already');
      else await startAndVerify(app);
      if (app.values.promotable) await beginUnpromoted(app);
      if (app.values.check)
        await awaitPass(app, checkOf(app.values, app.values.check), probeFromHost, () => assertRuns(app));
    } catch (error) {
      // After an interruption the app is stopped in the ordinary way, or its start is taken up again.
      if (!(error instanceof Interrupted)) await cleanUp(app);
      throw error;
    }
    await rememberStarted(app);
  },

  stop: (app) => stop(app),

  roles: ocfRoles,

  fenceByCommands: {
    commands: fenceCommandsOf,
    mayHaveEscaped: (app) => !app.memo.get()?.main,
    isDetached: (app) => (app.values.promotable ? !app.memo.get()?.hadProcesses : false),
  },

  // The exit of the oldest process is a reason to run `monitor` now, not at its next turn.
  watch(app, onChange) {
    const main = app.memo.get()?.main;
    return main ? app.processes.onExit(main, onChange) : () => {};
  },

  probing: { timed: (values) => probesOf(values, values.check), run: probeFromHost },
  validate(texts) {
    const idle = { keyword: 'position', message: 'has no effect without promotable = true', isWarning: true };
    return [...validateCheckInterval(texts), ...(texts.position && !isPromotable(texts) ? [idle] : [])];
  },
  pollMs: monitorIntervalMs,
};
