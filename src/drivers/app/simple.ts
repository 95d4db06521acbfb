import { duration } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { describeExit } from '../../host/process/spawn.js';
import { identityOf, isAlive } from '../../host/system/procfs.js';
import { monotonicNow } from '../../util/time.js';
import type { Driver, Observation } from '../driver.js';
import { probeFromHost } from '../probing.js';
import {
  type App,
  type AppMemo,
  appRoles,
  awaitCheck,
  beginAsReplica,
  check,
  endLeftovers,
  fenceCommandsOf,
  hasCheck,
  launchStart,
  remember,
  startOrCleanUp,
  stopApp,
} from './actions.js';
import { actionArgv, appKeywords, appLabel, appProbes, startRank, validateApp } from './keywords.js';
import { replicatesByCommands } from './role-commands.js';

const keywords = {
  ...appKeywords,
  min_uptime: {
    type: duration,
    default: '500ms',
    live: true,
    text: 'How long the process must stay up for its start to count. One that exits sooner has failed to start.',
  },
} as const satisfies Keywords;

/** Returns how the app ended, or nothing if it has not. */
async function howItEnded(app: App): Promise<string | undefined> {
  const { main, isDetached } = app.memo.get() ?? {};
  if (!main) return isDetached ? undefined : 'is not running';
  if (isAlive(main)) return undefined;
  const exit = await app.processes.exitOf(main);
  return exit ? describeExit(exit) : `is gone (pid ${main.pid})`;
}

/** Only during its start may an app put itself in the background, and then it is followed there. */
async function assertRunning(app: App): Promise<void> {
  const ending = await howItEnded(app);
  const main = app.memo.get()?.main;
  if (!ending || !main) return;
  const hasFailed = ((await app.processes.exitOf(main)) ?? { code: 0 }).code !== 0;
  const [target] = hasFailed ? [] : await app.processes.members();
  if (hasFailed || (!target && !hasCheck(app)))
    throw new Error(`the process ${ending} right after it was started`);
  remember(app, target ? { main: identityOf(target) } : { main: undefined, isDetached: true });
}

async function launchOrAdopt(app: App, argv: string[]): Promise<void> {
  // A daemon that was killed may have started the process, with or without recording its pid.
  app.processes.include(app.memo.get()?.main);
  const [running] = app.isResumed ? await app.processes.members() : [];
  if (!app.isResumed) await endLeftovers(app);
  const main = running ?? (await launchStart(app, argv)).identity;
  app.memo.set({ main: identityOf(main) });
  app.log(`${running ? 'adopted' : 'started'} process ${main.pid}`);
}

export const appSimple: Driver<typeof keywords, AppMemo> = {
  id: 'app.simple',
  summary:
    'A program that stays in the foreground. It is up while its process lives and `check`, if set, agrees.',
  keywords,
  isFoundation: false,
  isOnBlockDevice: false,
  replicates: replicatesByCommands,
  label: appLabel,
  startRank,

  validate(texts) {
    if (texts.start || texts.check || texts.stop) return validateApp(texts);
    return [{ keyword: 'start', message: 'is required by app.simple' }];
  },

  async status(app): Promise<Observation> {
    if (!actionArgv(app.values, 'start')) return app.isFoundationUp ? check(app) : { status: 'n/a' };
    const ending = await howItEnded(app);
    const { main, info } = app.memo.get() ?? {};
    if (ending)
      return { status: 'down', log: main ? [{ level: 'info', message: `the process ${ending}` }] : [] };
    const checked: Observation =
      actionArgv(app.values, 'check') && app.isFoundationUp ? await check(app) : { status: 'up' };
    return { ...checked, info: { ...info, ...(main && { pid: main.pid }) } };
  },

  async start(app) {
    const argv = actionArgv(app.values, 'start');
    if (!argv) return beginAsReplica(app);
    await startOrCleanUp(app, async () => {
      await launchOrAdopt(app, argv);
      const settledAt = monotonicNow() + app.values.min_uptime;
      for (let main = app.memo.get()?.main; main; main = app.memo.get()?.main) {
        if (!(await app.processes.endsWithin(main, settledAt - monotonicNow(), app.signal))) break;
        await assertRunning(app);
      }
      await awaitCheck(app, async () => {
        await assertRunning(app);
        return !app.memo.get()?.isDetached;
      });
      await assertRunning(app);
      await beginAsReplica(app);
    });
  },

  stop: (app) => stopApp(app, !app.memo.get()?.main),

  roles: appRoles,

  fenceByCommands: { commands: fenceCommandsOf, mayHaveEscaped: (app) => !app.memo.get()?.main },

  watch(app, onChange) {
    const main = app.memo.get()?.main;
    return main ? app.processes.onExit(main, onChange) : () => {};
  },

  probing: { timed: appProbes, run: probeFromHost },
  pollMs: (values) => (actionArgv(values, 'check') ? values.check_interval : undefined),
};
