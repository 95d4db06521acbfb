import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { Interrupted, messageOf } from '../../errors.js';
import { abortable, monotonicNow, settlesWithin } from '../../util/time.js';
import {
  hasFile,
  inFolder,
  isInstalled,
  type Ownership,
  own,
  readInstalled,
  readNote,
  removeNote,
  writeNote,
} from './inside.js';
import { type ContentsState, findState, newState } from './state.js';
import { type OwnedFile, replaceFiles, undoUnfinished } from './validation.js';
import { dataFiles, type Furnished, leavingOf, listFiles, listsOf, type WantedFile } from './wanted.js';

/** While this note exists, the readers have yet to be told of a change. It outlives the daemon. */
const UNSIGNALLED = '.kedge-unsignalled';
/** How long an interrupted validation gets to put the old files back, before the next action begins. */
const UNDO_MS = 2000;

interface Job {
  resource: Furnished;
  root: string;
  occasion: 'start' | 'upkeep';
  topMode: number | undefined;
  state: ContentsState;
}

async function ownershipOf(
  { host, signal }: Furnished,
  user: string | undefined,
  group: string | undefined,
  mode: number | undefined,
): Promise<Ownership> {
  return {
    uid: user ? (await host.accounts.user(user, signal)).uid : -1,
    gid: group ? await host.accounts.groupId(group, signal) : -1,
    mode,
  };
}

/** Makes the directories, and gives each file its owners. Of two files with one path, the later counts. */
async function prepare({ resource, root, topMode }: Job, files: readonly WantedFile[]): Promise<OwnedFile[]> {
  const { user, group, perm, dirperm, directories = [] } = resource.values;
  const folder = await ownershipOf(resource, user, group, dirperm);
  const how = { ownership: folder, isOurs: true };
  if (user || group || topMode !== undefined)
    await inFolder(root, '', how, (top) => own(top, { ...folder, mode: topMode }));
  for (const relative of directories) await inFolder(root, relative, how, async () => {});
  const owned = new Map<string, OwnedFile>();
  for (const one of files) {
    const mode = one.mode ?? perm ?? (one.kind === 'sec' ? 0o600 : 0o644);
    const file =
      one.user || one.group
        ? await ownershipOf(resource, one.user ?? user, one.group ?? group, mode)
        : { ...folder, mode };
    owned.set(join('/', one.path), { ...one, ownership: { file, folder } });
  }
  return [...owned.values()];
}

const isListFile = ({ kind }: WantedFile): boolean => kind === 'endpoints';
/** Only such a resource leaves notes in its directory. */
const keepsNotes = (resource: Furnished): boolean =>
  resource.values.validate !== undefined || listsOf(resource).length > 0;

function digestOf({ resource: { values }, root, topMode }: Job, files: readonly WantedFile[]): string {
  const { user, group, perm, dirperm, directories, validate, validate_timeout, validate_user } = values;
  const hash = createHash('sha256').update(
    JSON.stringify([
      root,
      user,
      group,
      perm,
      dirperm,
      topMode,
      directories,
      validate,
      validate_timeout,
      validate_user,
    ]),
  );
  for (const { content, ...rest } of files)
    hash.update(JSON.stringify([rest, content.length])).update(content);
  return hash.digest('hex');
}

async function replace(job: Job, files: readonly OwnedFile[], changed: readonly OwnedFile[]) {
  const { resource, root, occasion, state } = job;
  if (changed.length === 0) return undefined;
  const onAccepted = async (): Promise<void> => {
    if (occasion === 'start' || !resource.values.signal?.length) return;
    state.owesSignal = true;
    if (keepsNotes(resource)) await writeNote(root, UNSIGNALLED, '');
  };
  const why = await replaceFiles(resource, { root, files, changed, onAccepted });
  const paths = changed.map(({ path }) => path);
  if (!why) resource.log(`installed ${paths.join(', ')}`);
  const named =
    paths.length > 3 ? `${paths.slice(0, 3).join(', ')} and ${paths.length - 3} more` : paths.join(', ');
  return why && `has not installed the new ${named}, as ${why}`;
}

/** The lists must stay current while a Config is bad, so they are then tried beside its old files. */
async function replaceListsAlone(job: Job, files: readonly OwnedFile[], lists: readonly OwnedFile[]) {
  if (lists.length === 0) return undefined;
  const present: OwnedFile[] = [];
  for (const file of files) {
    const content = isListFile(file) ? file.content : await readInstalled(job.root, file.path);
    if (content) present.push({ ...file, content });
  }
  return replace(job, present, lists);
}

async function differing(root: string, files: readonly OwnedFile[]): Promise<OwnedFile[]> {
  const changed: OwnedFile[] = [];
  for (const file of files) {
    if (file.isStandIn && (await hasFile(root, file.path))) continue;
    if (!(await isInstalled(root, file.path, file.content, file.ownership))) changed.push(file);
  }
  return changed;
}

/** Leaves out which endpoints are listed, but not whether any are, as a validator may mind that. */
function dataDigestOf(job: Job, files: readonly WantedFile[]): string {
  const outline = (file: WantedFile): WantedFile => ({
    ...file,
    content: Buffer.from(String(file.content.length > 0)),
  });
  return (
    digestOf(
      job,
      files.map((file) => (isListFile(file) ? outline(file) : file)),
    ) + JSON.stringify(listsOf(job.resource))
  );
}

async function putInPlace(job: Job, wanted: readonly WantedFile[]): Promise<void> {
  const { resource, root, occasion, state } = job;
  if (state.digest === undefined && wanted.length > 0) {
    await undoUnfinished(resource, root);
    if ((await readNote(root, UNSIGNALLED)) !== undefined) state.owesSignal = true;
  }
  const files = await prepare(job, wanted);
  const changed = await differing(root, files);
  const lists = changed.filter(isListFile);
  const hasNewData = lists.length < changed.length;
  const dataDigest = dataDigestOf(job, wanted);
  const isKnownBad = hasNewData && state.badDataDigest === dataDigest;
  const rejection = isKnownBad ? state.rejection : await replace(job, files, changed);
  if (rejection && occasion === 'start' && !(await hasOldFiles(root, files)))
    throw new Error(`it ${rejection}; there are no earlier files to start with`);
  const ofLists = rejection && hasNewData ? await replaceListsAlone(job, files, lists) : rejection;
  state.rejection = rejection;
  state.areListsBehind = Boolean(ofLists);
  state.badDataDigest = rejection && (isKnownBad || !ofLists) ? dataDigest : undefined;
}

async function hasOldFiles(root: string, files: readonly WantedFile[]): Promise<boolean> {
  for (const { path } of files) if (await hasFile(root, path)) return true;
  return false;
}

async function bringUpToDate(job: Job, files: readonly WantedFile[]): Promise<void> {
  const { resource, state } = job;
  const digest = digestOf(job, files);
  if (state.digest === digest) return;
  if (state.work !== undefined) await abortable(state.work, resource.signal);
  const work = putInPlace(job, files);
  state.work = work.catch(() => {});
  try {
    await abortable(work, resource.signal);
  } catch (error) {
    // Some of the files may be new, so no earlier digest describes them.
    state.digest = undefined;
    if (resource.values.validate) await settlesWithin(state.work, UNDO_MS);
    throw error;
  }
  state.digest = digest;
}

async function signalReaders({ resource, root, occasion, state }: Job): Promise<void> {
  if (!state.owesSignal) return;
  // A leaving endpoint counts on the signal, so with lists one that fails is sent again.
  state.owesSignal = listsOf(resource).length > 0;
  for (const { signal, rids } of (occasion === 'upkeep' && resource.values.signal) || [])
    for (const rid of rids) await resource.signalSibling(rid, signal);
  state.owesSignal = false;
  await abortable(removeNote(root, UNSIGNALLED), resource.signal);
}

/** Files that cannot be made must not hold the other sort up. */
function gather(job: Job): { files: WantedFile[]; faults: Partial<Record<'data' | 'lists', unknown>> } {
  const faults: Partial<Record<'data' | 'lists', unknown>> = {};
  const attempt = (sort: 'data' | 'lists', filesOf: (resource: Furnished) => WantedFile[]): WantedFile[] => {
    try {
      return filesOf(job.resource);
    } catch (error) {
      if (job.occasion === 'start' || error instanceof Interrupted || !keepsNotes(job.resource)) throw error;
      faults[sort] = error;
      // A staged copy needs them too.
      return job.state.files?.filter((file) => isListFile(file) === (sort === 'lists')) ?? [];
    }
  };
  return { files: [...attempt('data', dataFiles), ...attempt('lists', listFiles)], faults };
}

/**
 * Gives a directory its owners, modes, subdirectories and files, for the `start` and `upkeep` of a driver that is
 * `withContents`. In an upkeep it touches the disk only if something that is declared has changed. It never removes
 * a file that it has installed.
 */
export async function furnish(
  resource: Furnished,
  root: string,
  occasion: 'start' | 'upkeep',
  topMode = resource.values.dirperm,
): Promise<void> {
  const state = (occasion === 'upkeep' && findState(resource)) || newState(resource);
  const job: Job = { resource, root, occasion, topMode, state };
  state.shown = { ...state.shown, follows: [...new Set(listsOf(resource).map(({ list }) => list.service))] };
  // Both in one step, so that the tickets are of endpoints that these files leave out.
  const [{ files, faults }, leaving] = [gather(job), leavingOf(resource)];
  if (listsOf(resource).length > 0) state.files = files;
  await bringUpToDate(job, files);
  await signalReaders(job);

  const fault = faults.data ?? faults.lists;
  const areListsCurrent = !state.areListsBehind && !faults.lists;
  const tickets = [...leaving].flatMap(([ticket, graceMs]) => {
    const at = state.shown.tickets[ticket] ?? (areListsCurrent ? monotonicNow() + graceMs : undefined);
    return at === undefined ? [] : [[ticket, at] as const];
  });
  const rejection = fault ? `keeps its old files, as ${messageOf(fault)}` : state.rejection;
  state.shown = { ...state.shown, rejection, tickets: Object.fromEntries(tickets) };
}
