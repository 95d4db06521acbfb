import { join } from 'node:path';
import { Interrupted, messageOf } from '../../errors.js';
import { monotonicNow, settlesWithin, sleep } from '../../util/time.js';
import type { Joining } from '../driver.js';
import { dataFolderOf, type Postgres, runtimeOf } from './context.js';
import { identify, noteRewinding, recoveryStartOf, replaceData } from './data-folder.js';
import { parseLsn } from './history.js';
import { binDirFor, runProgram } from './programs.js';
import { availabilityOf, launch, pause, shutDown } from './server.js';
import type { PrimaryState, Upstream } from './upstream.js';

// Gives a node a copy that can follow: by a rewind, or else by a clone.

const PROGRESS_MS = 1000;
/** After this long, a copy that has yet to replay its own log is rewound as it is. */
const REPLAY_MS = 300_000;
/** A rewound copy that has not opened by then is given up. */
const CATCH_UP_MS = 1_800_000;

export interface Rebuild {
  app: Postgres;
  upstream: Upstream;
  primary: PrimaryState;
  report: Joining['reportRebuild'];
}

/** Any old copy runs on until the new one is whole, and so can still stand in an election. */
export async function clone({ app, upstream, primary, report }: Rebuild, why: string): Promise<void> {
  const binDir = await binDirFor(app, primary.version);
  const doing = `cloning ${upstream.node}, as ${why}`;
  report(doing);
  app.log(doing);
  await replaceData(app, async (draft) => {
    const start = await app.output.end();
    const options = [
      '--wal-method=stream',
      '--slot',
      upstream.slot,
      '--checkpoint=fast',
      '--no-manifest',
      '--progress',
    ];
    const copying = runProgram(app, [
      join(binDir, 'pg_basebackup'),
      '-D',
      draft,
      '-d',
      upstream.conninfo,
      ...options,
    ]);
    while (!(await settlesWithin(copying, PROGRESS_MS))) {
      const [, percent] = [...(await app.output.tailSince(start)).matchAll(/kB \((\d+)%\)/g)].at(-1) ?? [];
      if (percent) report(`${doing}: ${percent}%`);
    }
    await shutDown(app);
  });
}

/** pg_rewind sees only as much of a replica's log as was replayed at its last restartpoint. */
async function replayAndStop(app: Postgres, end: number): Promise<void> {
  const ask = <Row>(text: string) => runtimeOf(app).session.query<Row>(text, app.signal, REPLAY_MS);
  for (const giveUpAt = monotonicNow() + REPLAY_MS; monotonicNow() < giveUpAt; await pause(app, 100)) {
    if ((await availabilityOf(app)) !== 'open') continue;
    const [row] = await ask<{ lsn: string }>('select pg_last_wal_replay_lsn() as lsn');
    if (parseLsn(row?.lsn ?? '') < end) continue;
    await ask('checkpoint');
    break;
  }
  await shutDown(app);
}

/** Returns why the copy must be cloned instead, if it must. Otherwise it runs, and follows. */
export async function rewind({ app, upstream, report }: Rebuild, end: number): Promise<string | undefined> {
  const doing = `rewinding to where ${upstream.node} branched off`;
  report(doing);
  app.log(doing);
  await replayAndStop(app, end);
  while (!(await upstream.inspect()).isCheckpointed) await sleep(250, app.signal);
  const identity = await identify(app);
  if (!identity) return 'its data has gone';
  const argv = [
    join(identity.binDir, 'pg_rewind'),
    '-D',
    dataFolderOf(app),
    '--source-server',
    upstream.conninfo,
    '--no-ensure-shutdown',
  ];
  try {
    // Most of what can go wrong does so here, and leaves the copy as it was.
    await runProgram(app, [...argv, '--dry-run']);
    noteRewinding(app, true);
    await runProgram(app, argv);
    const start = recoveryStartOf(app);
    if (start === undefined) return 'pg_rewind has found nothing to undo';
    if (!(await upstream.inspect()).hasLogFrom(start))
      return `${upstream.node} no longer has the log since it branched off`;
    // It is whole only once it has the primary's log up to the end of the rewind.
    await launch(app, identity, upstream.mode);
    for (
      const giveUpAt = monotonicNow() + CATCH_UP_MS;
      (await availabilityOf(app)) !== 'open';
      await pause(app, 200)
    )
      if (monotonicNow() > giveUpAt) throw new Error('the rewound copy has not become consistent');
  } catch (error) {
    await shutDown(app, { isOrderly: false });
    if (error instanceof Interrupted) throw error;
    // If the primary has gone, this throws, and the rewind is tried again.
    await upstream.inspect();
    return `the rewind has failed (${messageOf(error)})`;
  }
  noteRewinding(app, false);
  return undefined;
}
