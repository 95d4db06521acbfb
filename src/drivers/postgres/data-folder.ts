import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  fchownSync,
  fsyncSync,
  ftruncateSync,
  lchownSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { hasCode } from '../../errors.js';
import { readMountsSync } from '../../host/system/mounts.js';
import { dataFolderOf, isRoot, memoOf, type Postgres } from './context.js';
import {
  type History,
  historyFileOf,
  newestTimelineIn,
  parseHistory,
  parseLsn,
  termMark,
} from './history.js';
import { OLDEST_VERSION } from './keywords.js';
import { binDirFor, outputOf } from './programs.js';
import { isManaged } from './settings.js';

// What Kedge reads and changes in a data folder, and what it keeps beside one.

export interface Identity {
  lineage: string;
  binDir: string;
  /** The lines of `pg_controldata`, by their labels. */
  control: Record<string, string>;
}

export const lineageOf = (version: number, systemId: string): string =>
  `the PostgreSQL ${version} cluster ${systemId}`;

/** While this file exists, the folder is half rewound and of no use. */
const rewindMarkOf = (app: Postgres): string => `${dataFolderOf(app)}.rewinding`;
const SET_ASIDE = '.set-aside-';

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return [];
    throw error;
  }
}

function flush(path: string): void {
  const fd = openSync(path, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** The folder is another user's, so no link in the file's place is followed. */
function writeInside(app: Postgres, path: string, text: string, how: 'replace' | 'append'): void {
  const { O_WRONLY, O_CREAT, O_APPEND, O_NOFOLLOW } = constants;
  const fd = openSync(path, O_WRONLY | O_NOFOLLOW | (how === 'append' ? O_APPEND : O_CREAT), 0o600);
  try {
    const { uid, gid } = memoOf(app).account;
    if (isRoot()) fchownSync(fd, uid, gid);
    writeSync(fd, text);
    if (how === 'replace') ftruncateSync(fd, Buffer.byteLength(text));
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

export async function controlOf(app: Postgres, binDir: string): Promise<Identity['control']> {
  const text = await outputOf(app, [join(binDir, 'pg_controldata'), '-D', dataFolderOf(app)]);
  return Object.fromEntries(
    [...text.matchAll(/^([^:\n]+):\s*(.*)$/gm)].map(([, label, value]) => [label, value]),
  );
}

/** Nothing if there is no usable data. It changes nothing, and throws for a folder that Kedge must leave alone. */
export async function identify(app: Postgres): Promise<Identity | undefined> {
  const data = dataFolderOf(app);
  if (readMountsSync().some(({ point }) => point === data))
    throw new Error(`${data} is a mount point, which cannot be set aside; name a folder inside it`);
  const names = namesIn(data);
  if (names.length === 0 || existsSync(rewindMarkOf(app))) return undefined;
  if (!names.includes('PG_VERSION'))
    throw new Error(`${data} is not empty, and is no data folder of PostgreSQL's`);
  const version = Number.parseInt(readFileSync(join(data, 'PG_VERSION'), 'utf8'), 10);
  const wanted = app.replicaSet?.record.lineage;
  const untouched = 'It is left untouched; move it aside to have this node cloned';
  if (wanted && !wanted.startsWith(lineageOf(version, '')))
    throw new Error(`${data} is of PostgreSQL ${version}, and the service has ${wanted}. ${untouched}`);
  if (!(version >= OLDEST_VERSION) || version !== (app.values.version ?? version))
    throw new Error(
      `${data} is of PostgreSQL ${version}, and not of ${app.values.version ?? `${OLDEST_VERSION} or later`}. It is left untouched`,
    );
  const { account } = memoOf(app);
  if (statSync(data).uid !== account.uid)
    throw new Error(`${data} does not belong to the user ${account.name}`);
  const binDir = await binDirFor(app, version);
  const control = await controlOf(app, binDir);
  const lineage = lineageOf(version, control['Database system identifier'] ?? '');
  if (wanted && lineage !== wanted)
    throw new Error(`${data} holds ${lineage}, and the service has ${wanted}. ${untouched}`);
  return { lineage, binDir, control };
}

export const checkpointOf = ({ control }: Identity): { timeline: number; lsn: number } => ({
  timeline: Number(control["Latest checkpoint's TimeLineID"]),
  lsn: parseLsn(control['Latest checkpoint location'] ?? ''),
});

/** Call while none of Kedge's own servers runs. After a reboot, the id in a lock that was left may be anyone's. */
export function assertNoOtherServer(app: Postgres): void {
  const data = dataFolderOf(app);
  const lock = join(data, 'postmaster.pid');
  if (!existsSync(lock)) return;
  const pid = Math.abs(Number.parseInt(readFileSync(lock, 'utf8'), 10));
  let folder: string;
  try {
    folder = readlinkSync(`/proc/${pid}/cwd`);
  } catch {
    if (!pid) rmSync(lock);
    return;
  }
  if (folder === data)
    throw new Error(
      `another PostgreSQL, process ${pid}, runs on ${data}; stop it, and keep it from starting at boot`,
    );
  rmSync(lock);
}

export function signalInFolder(app: Postgres, name: 'standby.signal' | 'promote'): void {
  const data = dataFolderOf(app);
  if (existsSync(join(data, name))) return;
  writeInside(app, join(data, name), '', 'replace');
  flush(data);
}

/** `ALTER SYSTEM` outweighs Kedge's files. Returns whether anything had to be taken out. */
export function dropOverrides(app: Postgres): boolean {
  const path = join(dataFolderOf(app), 'postgresql.auto.conf');
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n') : [];
  const declared = memoOf(app).declared.settings.map(([name]) => name);
  const kept = lines.filter((line) => {
    const name = /^\s*([\w.]+)/.exec(line)?.[1]?.toLowerCase() ?? '';
    return !isManaged(name) && name !== 'synchronous_commit' && !declared.includes(name);
  });
  if (kept.length === lines.length) return false;
  const draft = `${path}.kedge`;
  writeInside(app, draft, kept.join('\n'), 'replace');
  renameSync(draft, path);
  app.log('took what Kedge or the manifest sets out of postgresql.auto.conf');
  return true;
}

export const walFilesOf = (app: Postgres): string[] => namesIn(join(dataFolderOf(app), 'pg_wal'));

export function historyOf(app: Postgres): History {
  const newest = newestTimelineIn(walFilesOf(app));
  const path = join(dataFolderOf(app), 'pg_wal', historyFileOf(newest));
  return parseHistory(newest, newest === 1 ? '' : readFileSync(path, 'utf8'));
}

export function markTimeline(app: Postgres, term: number): void {
  const { id, term: marked } = historyOf(app).at(-1) ?? { id: 1 };
  if (marked !== term)
    writeInside(app, join(dataFolderOf(app), 'pg_wal', historyFileOf(id)), termMark(term), 'append');
}

/** Where a rewound folder's recovery begins. Nothing if pg_rewind has found no need to change it. */
export function recoveryStartOf(app: Postgres): number | undefined {
  const label = join(dataFolderOf(app), 'backup_label');
  const [, lsn] =
    /^START WAL LOCATION: (\S+)/m.exec(existsSync(label) ? readFileSync(label, 'utf8') : '') ?? [];
  return lsn ? parseLsn(lsn) : undefined;
}

export function noteRewinding(app: Postgres, isUnderWay: boolean): void {
  const mark = rewindMarkOf(app);
  if (isUnderWay) writeInside(app, mark, '', 'replace');
  else rmSync(mark, { force: true });
  flush(dirname(mark));
}

export function setAsideCopiesOf(app: Postgres): string[] {
  const data = dataFolderOf(app);
  return namesIn(dirname(data))
    .filter((name) => name.startsWith(basename(data) + SET_ASIDE))
    .map((name) => join(dirname(data), name));
}

/** `fill` gets an empty folder beside the data's, which takes its place once it is whole. What was there is kept. */
export async function replaceData(app: Postgres, fill: (draft: string) => Promise<void>): Promise<void> {
  const data = dataFolderOf(app);
  const draft = `${data}.unfinished`;
  const created = mkdirSync(dirname(data), { recursive: true });
  // The daemon's umask must not keep PostgreSQL out.
  for (let folder = dirname(data); created && folder.length >= created.length; folder = dirname(folder))
    chmodSync(folder, 0o755);
  await rm(draft, { recursive: true, force: true });
  mkdirSync(draft, { mode: 0o700 });
  const { uid, gid } = memoOf(app).account;
  if (isRoot()) lchownSync(draft, uid, gid);
  try {
    await fill(draft);
    await app.provisionMemo.set([...new Set([...(app.provisionMemo.get() ?? []), data])]);
  } catch (error) {
    if (!app.shutdown.aborted) await rm(draft, { recursive: true, force: true });
    throw error;
  }
  if (namesIn(data).length > 0) {
    const aside = data + SET_ASIDE + new Date().toISOString().replace(/[-:]/g, '');
    renameSync(data, aside);
    app.log(`set the old data aside as ${aside}`);
  }
  renameSync(draft, data);
  noteRewinding(app, false);
}

export async function removeData(app: Postgres): Promise<void> {
  const data = dataFolderOf(app);
  // First, so that what a crash leaves is not taken for a copy.
  await rm(`${data}.unfinished`, { recursive: true, force: true });
  if (existsSync(data)) renameSync(data, `${data}.unfinished`);
  for (const path of [`${data}.unfinished`, rewindMarkOf(app)])
    await rm(path, { recursive: true, force: true });
}
