// Runs a target in a child under caps. A child that passes one is ended, and the next goes on after that input.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { constants, setPriority, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const CHILD = fileURLToPath(new URL('child.js', import.meta.url));
const POLL_MS = 100;
const TICKS_PER_SECOND = 100;

/** For one input. Time is the processor's, which a busy machine does not use up; `idleSeconds` ends a mere wait. */
export const CAPS = { cpuSeconds: 5, idleSeconds: 120, heapMiB: 512, residentMiB: 1024 };

function usageOf(pid) {
  try {
    const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
    const [, kibibytes = 0] = /^VmRSS:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8')) ?? [];
    return {
      cpuSeconds: (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND,
      mebibytes: kibibytes / 1024,
    };
  } catch {
    return undefined;
  }
}

/** Calls `onBreach` if the child passes a cap. `current` gives the input that it is on. Returns the way to stop. */
function watch(pid, caps, current, onBreach) {
  let since;
  const timer = setInterval(() => {
    const usage = usageOf(pid);
    if (!usage || current() === undefined) return;
    if (since?.index !== current()) since = { index: current(), at: performance.now(), ...usage };
    if (usage.mebibytes > caps.residentMiB) onBreach('memory', `over ${caps.residentMiB} MiB resident`);
    else if (usage.cpuSeconds - since.cpuSeconds > caps.cpuSeconds)
      onBreach('time', `over ${caps.cpuSeconds} s of processor`);
    else if (performance.now() - since.at > caps.idleSeconds * 1000)
      onBreach('time', `no answer in ${caps.idleSeconds} s`);
  }, POLL_MS);
  return () => clearInterval(timer);
}

/** Adds to `result`. Gives the index at which to go on, or nothing once the job is done. */
async function runChild(job, setting, result) {
  const { caps, folder, signal, isPolite, mostFaults, seconds } = setting;
  const flags = ['--import', 'tsx', '--single-threaded-gc', `--max-old-space-size=${caps.heapMiB}`];
  const child = spawn(process.execPath, [...flags, CHILD, JSON.stringify(job)], {
    cwd: dirname(CHILD),
    stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
    env: { ...process.env, KEDGE_SANDBOX: folder },
  });
  if (isPolite) setPriority(child.pid, constants.priority.PRIORITY_BELOW_NORMAL);
  const end = () => child.kill('SIGKILL');
  let [index, breach, isDone, stderr] = [undefined, undefined, false, ''];
  child.stderr.on('data', (text) => {
    stderr = (stderr + text).slice(-20_000);
  });
  createInterface({ input: child.stdio[3] }).on('line', (line) => {
    if (isDone) return;
    const report = JSON.parse(line);
    // The time runs from the first input, as a busy machine may take long to start the child.
    setting.endsAt ??= performance.now() + seconds * 1000;
    if (report.begun !== undefined) {
      isDone = performance.now() > setting.endsAt;
      if (!isDone) [index, result.inputs] = [report.begun, result.inputs + 1];
    }
    if (report.isAccepted) result.accepted += 1;
    if (report.cpuMs > result.slowest.cpuMs) result.slowest = { index, cpuMs: report.cpuMs };
    if (report.thrown) result.faults.push({ index, kind: 'error', detail: report.thrown });
    isDone ||= report.isDone || result.faults.length >= mostFaults;
    if (isDone) end();
  });
  const unwatch = watch(
    child.pid,
    caps,
    () => index,
    (kind, detail) => {
      breach ??= { index, kind, detail };
      end();
    },
  );
  signal?.addEventListener('abort', end);
  await once(child, 'close');
  unwatch();
  signal?.removeEventListener('abort', end);
  signal?.throwIfAborted();
  if (isDone) return undefined;
  if (index === undefined) throw new Error(`the target did not start:\n${stderr}`);
  const isOutOfMemory = /out of memory|Allocation failed|invalid (size|array length)/i.test(stderr);
  result.faults.push(
    breach ??
      (isOutOfMemory
        ? { index, kind: 'memory', detail: `over ${caps.heapMiB} MiB of heap` }
        : { index, kind: 'error', detail: `the process ended: ${stderr.slice(-2000)}` }),
  );
  return result.faults.length < mostFaults ? index + 1 : undefined;
}

/**
 * Tries the inputs `from` up to `to`, or as many as fit in `seconds`. The module at `url` exports a `target`:
 * its `grammar`, the `limit` of its input's length, and a `check` that throws at a fault.
 */
export async function fuzz(url, { seed, from = 0, to, caps, mostFaults = 10, ...options }) {
  const result = { inputs: 0, accepted: 0, slowest: { cpuMs: 0 }, faults: [] };
  const job = { url: String(url), seed, to };
  const folder = mkdtempSync(join(tmpdir(), 'kedge-fuzz-'));
  const setting = {
    seconds: Number.POSITIVE_INFINITY,
    ...options,
    mostFaults,
    folder,
    caps: { ...CAPS, ...caps },
  };
  try {
    for (let next = from; next !== undefined; )
      next = await runChild({ ...job, from: next }, setting, result);
    return result;
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
