import type { Captured } from '../../host/process/processes.js';
import { describeExit } from '../../host/process/spawn.js';
import type { ScsiDisk } from '../../host/storage/scsi.js';
import { requireTool } from '../../host/system/tools.js';
import type { Tool } from '../../util/packages.js';
import { oneLine } from '../../util/text.js';
import { formatDuration, monotonicNow, sleep } from '../../util/time.js';
import type { ArrayContext, Mapping } from './array.js';

// The host's side of a mapped disk: finding its block device, resizing it and letting go of it.

const APPEAR_MS = 60_000;
const MULTIPATH_MS = 10_000;
const LONGEST_PAUSE_MS = 2000;
const ISCSI_SESSION_EXISTS = 15;
const ISCSI_NO_RECORD = 21;

function run({ processes, signal }: ArrayContext, tool: Tool, ...args: string[]): Promise<Captured> {
  return processes.capture({ argv: [requireTool(tool), ...args] }, signal);
}

const complaint = (result: Captured): string =>
  oneLine(result.stderr || result.stdout) || describeExit(result);

async function succeed(context: ArrayContext, tool: Tool, ...args: string[]): Promise<void> {
  const result = await run(context, tool, ...args);
  if (result.code !== 0) throw new Error(`${tool} ${args.join(' ')}: ${complaint(result)}`);
}

/** The first thing that `look` finds, or nothing once the time is up. */
async function poll<T>(
  limitMs: number,
  signal: AbortSignal,
  look: () => Promise<T | undefined>,
): Promise<T | undefined> {
  const giveUpAt = monotonicNow() + limitMs;
  for (let pause = 50; ; pause = Math.min(pause * 2, LONGEST_PAUSE_MS)) {
    const found = await look();
    if (found !== undefined || monotonicNow() > giveUpAt) return found;
    await sleep(pause, signal);
  }
}

/** A node record that exists is left as it is, as it may hold CHAP secrets. One portal is enough. */
async function logIn(context: ArrayContext, target: string, portals: readonly string[]): Promise<void> {
  if (context.scsi.sessionTargets().includes(target)) return;
  const failures: string[] = [];
  for (const portal of portals) {
    const node = ['--mode', 'node', '--targetname', target, '--portal', portal];
    let result = await run(context, 'iscsiadm', ...node, '--login');
    if (result.code === ISCSI_NO_RECORD) {
      await succeed(context, 'iscsiadm', ...node, '--op', 'new');
      result = await run(context, 'iscsiadm', ...node, '--login');
    }
    if (result.code !== 0 && result.code !== ISCSI_SESSION_EXISTS) failures.push(complaint(result));
  }
  if (failures.length === portals.length)
    throw new Error(`cannot log in to ${target}: ${failures.join('; ')}`);
}

/** Scans once. Arrays reuse LUNs, so what the kernel remembers of a device may be about an earlier disk. */
export async function discover({ scsi, signal }: ArrayContext, wwn: string): Promise<ScsiDisk | undefined> {
  await scsi.refresh(scsi.pathsTo(wwn), signal);
  await scsi.scan(signal);
  return scsi.find(wwn);
}

export async function attach(context: ArrayContext, { wwn, iscsi }: Mapping): Promise<ScsiDisk> {
  const { scsi, signal } = context;
  if (iscsi) await logIn(context, iscsi.target, iscsi.portals);
  const disk = await poll(APPEAR_MS, signal, async () => {
    const found = await discover(context, wwn);
    if (!found) await scsi.refresh(scsi.sanPaths(), signal);
    return found;
  });
  if (!disk)
    throw new Error(`the disk ${wwn} is mapped, and no device for it came in ${formatDuration(APPEAR_MS)}`);
  if (disk.map || !scsi.hasMultipathDaemon()) return disk;
  // Using a path before multipathd has claimed it would keep the map from forming.
  const mapped = await poll(MULTIPATH_MS, signal, async () => {
    const found = scsi.find(wwn);
    return found?.map ? found : undefined;
  });
  return mapped ?? disk;
}

/** Waits for the device to have the size that the array has given the disk. */
export async function resize(
  context: ArrayContext,
  { name, wwn }: { name: string; wwn: string },
  size: number,
): Promise<void> {
  const { scsi, signal } = context;
  const grown = await poll(APPEAR_MS, signal, async () => {
    await scsi.refresh(scsi.pathsTo(wwn), signal);
    const { map, paths = [] } = scsi.describe(name, wwn) ?? {};
    if (map && paths.every((path) => (scsi.describe(path, wwn)?.size ?? 0) >= size))
      await succeed(context, 'multipathd', 'resize', 'map', map);
    return (scsi.describe(name, wwn)?.size ?? 0) >= size || undefined;
  });
  if (!grown) throw new Error(`the disk ${wwn} has grown on the array, and ${name} has not`);
}

/** Removes the disk's devices from this host. Throws, and removes none, if it is in use. */
export async function detach(context: ArrayContext, wwn: string): Promise<void> {
  const { scsi, signal } = context;
  const map = scsi.multipathOf(wwn);
  // This refuses a map that is open.
  if (map) await succeed(context, 'multipath', '-f', map);
  const paths = scsi.pathsTo(wwn);
  for (const disk of paths.flatMap((path) => scsi.describe(path, wwn) ?? []))
    await scsi.release(disk.device, signal);
  await scsi.remove(paths, signal);
}
