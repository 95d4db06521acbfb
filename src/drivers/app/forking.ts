import { Interrupted } from '../../errors.js';
import { describeExit } from '../../host/process/spawn.js';
import { identityOf, isAlive } from '../../host/system/procfs.js';
import { abortable, withDeadline } from '../../util/time.js';
import type { Driver } from '../driver.js';
import { probeFromHost } from '../probing.js';
import {
  type App,
  type AppMemo,
  appRoles,
  awaitCheck,
  beginAsReplica,
  check,
  checkSaysUp,
  endLeftovers,
  fenceCommandsOf,
  hasCheck,
  launchStart,
  mayHaveEscaped,
  remember,
  runStopCommand,
  startOrCleanUp,
  stopApp,
} from './actions.js';
import { actionArgv, appKeywords, appLabel, appProbes, startRank, validateApp } from './keywords.js';
import { replicatesByCommands } from './role-commands.js';

/** Whether the app runs already, started by hand or by a daemon that did not live to record it. */
async function isAlreadyUp(app: App): Promise<boolean> {
  const starter = app.memo.get()?.starter;
  if (starter) await app.processes.endsWithin(starter, Number.POSITIVE_INFINITY, app.signal);
  if (app.isResumed && (await app.processes.members()).length > 0) return true;
  return checkSaysUp(app);
}

async function runStartCommand(app: App, argv: string[]): Promise<void> {
  await endLeftovers(app);
  app.log('running the start command');
  const { identity, exited } = await launchStart(app, argv);
  app.memo.set({ starter: identity });
  const exit = await abortable(exited, app.signal);
  if (exit.code !== 0) throw new Error(`the start command ${describeExit(exit)}`);
}

/** A start that has failed may have handed the app to another program, where it would come up beside the next owner. */
async function callOff(app: App, cause: unknown): Promise<never> {
  if (app.isExclusive && app.memo.get()?.starter && !(cause instanceof Interrupted)) {
    // The start's own deadline may be spent by now.
    const { failure } = await withDeadline(
      app.values.stop_timeout ?? app.values.timeout,
      app.shutdown,
      (signal) => runStopCommand({ ...app, signal }),
    );
    if (failure) app.log(failure);
  }
  throw cause;
}

export const appForking: Driver<typeof appKeywords, AppMemo> = {
  id: 'app.forking',
  summary:
    'A program whose start command returns. Only `check` can tell whether it is up; without one its status is n/a.',
  keywords: appKeywords,
  isFoundation: false,
  isOnBlockDevice: false,
  hintAsDefault: 'Its command must return; for one that stays in the foreground, set type: simple.',
  replicates: replicatesByCommands,
  label: appLabel,
  startRank,
  validate: validateApp,

  async status(app) {
    if (!app.isFoundationUp) return { status: 'n/a' };
    const { main, info } = app.memo.get() ?? {};
    if (main && !isAlive(main)) remember(app, { main: undefined });
    return { ...(await check(app)), info };
  },

  async start(app) {
    const argv = actionArgv(app.values, 'start');
    if (!argv) return beginAsReplica(app);
    await startOrCleanUp(app, async () => {
      if (await isAlreadyUp(app)) app.log('is up already');
      else await runStartCommand(app, argv);
      await awaitCheck(app, async () => (await app.processes.members()).length > 0);
      const [main] = await app.processes.members();
      app.memo.set({ main: main && identityOf(main), isDetached: !main });
      await beginAsReplica(app);
    }).catch((error: unknown) => callOff(app, error));
  },

  stop: (app) => stopApp(app, true),

  roles: appRoles,

  fenceByCommands: {
    commands: fenceCommandsOf,
    mayHaveEscaped,
    isDetached: (app) => app.memo.get()?.isDetached === true,
  },

  // The exit of the oldest process is a reason to run `check` now, not at its next turn.
  watch(app, onChange) {
    const main = app.memo.get()?.main;
    return main && hasCheck(app) ? app.processes.onExit(main, onChange) : () => {};
  },

  probing: { timed: appProbes, run: probeFromHost },
  pollMs: (values) => (actionArgv(values, 'check') ? values.check_interval : undefined),
};
