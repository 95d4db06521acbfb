import { closeSync, openSync, readdirSync, readFileSync, readSync } from 'node:fs';

/** A process id is reused; together with the start time and the boot, it never is. */
export interface ProcessIdentity {
  pid: number;
  /** Clock ticks from the boot to the start of the process. */
  startTime: number;
  bootId: string;
}

export interface ProcessInfo extends ProcessIdentity {
  parent: number;
  session: number;
  /** It has exited, and only waits for its parent to notice. */
  isZombie: boolean;
}

const smallFile = Buffer.alloc(4096);

/** One read into a shared buffer, as a scan reads thousands of these. */
export function readProcFile(pid: number, name: string): string | undefined {
  let fd: number | undefined;
  try {
    fd = openSync(`/proc/${pid}/${name}`, 'r');
    return smallFile.toString('latin1', 0, readSync(fd, smallFile, 0, smallFile.length, null));
  } catch {
    return undefined;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** The fields of /proc/PID/stat, at the numbers that proc(5) gives them. */
function statFields(pid: number): string[] | undefined {
  const stat = readProcFile(pid, 'stat');
  return stat ? ['', '', '', ...stat.slice(stat.lastIndexOf(')') + 2).split(' ')] : undefined;
}

let cachedBootId: string | undefined;

/** Differs after a reboot, and after the restart of a container, which keeps the kernel's boot id. */
export function bootId(): string {
  cachedBootId ??= `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()}.${statFields(1)?.[22] ?? 0}`;
  return cachedBootId;
}

export function readProcess(pid: number): ProcessInfo | undefined {
  const fields = statFields(pid);
  if (!fields) return undefined;
  return {
    pid,
    startTime: Number(fields[22]),
    bootId: bootId(),
    parent: Number(fields[4]),
    session: Number(fields[6]),
    // A main thread that has exited shows as a zombie while the other threads run on.
    isZombie: (fields[3] === 'Z' || fields[3] === 'X') && Number(fields[20]) <= 1,
  };
}

export function identityOf({ pid, startTime, bootId }: ProcessIdentity): ProcessIdentity {
  return { pid, startTime, bootId };
}

export function sameProcess(a: ProcessIdentity | undefined, b: ProcessIdentity | undefined): boolean {
  return a !== undefined && a.pid === b?.pid && a.startTime === b.startTime && a.bootId === b.bootId;
}

export function isAlive(identity: ProcessIdentity | undefined): boolean {
  const now = identity && readProcess(identity.pid);
  return sameProcess(identity, now) && !now?.isZombie;
}

export function isStopped(pid: number): boolean {
  return statFields(pid)?.[3] === 'T';
}

/** Signals the process only if its id still belongs to it. */
export function signalProcess(identity: ProcessIdentity, signal: NodeJS.Signals): void {
  if (!isAlive(identity)) return;
  try {
    process.kill(identity.pid, signal);
  } catch {
    // It has just exited, or is not ours to signal. Callers go by what they see afterwards.
  }
}

export function listPids(): number[] {
  return readdirSync('/proc').map(Number).filter(Number.isInteger);
}

/** The kernel reports times in hundredths of a second on every architecture that Node runs on. */
const TICKS_A_SECOND = 100;

export function readUsage(
  pid: number,
): { cpuSeconds: number; reapedSeconds: number; residentBytes: number } | undefined {
  const fields = statFields(pid);
  const residentKiB = /^VmRSS:\s*(\d+)/m.exec(readProcFile(pid, 'status') ?? '')?.[1] ?? 0;
  return (
    fields && {
      cpuSeconds: (Number(fields[14]) + Number(fields[15])) / TICKS_A_SECOND,
      reapedSeconds: (Number(fields[16]) + Number(fields[17])) / TICKS_A_SECOND,
      residentBytes: Number(residentKiB) * 1024,
    }
  );
}
