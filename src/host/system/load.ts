import { availableParallelism, freemem, loadavg, totalmem } from 'node:os';
import { monotonicNow } from '../../util/time.js';

export interface HostLoad {
  /** The load average over 15 minutes. */
  load: number;
  /** From 0 to 100: half for idle processors, half for available memory. */
  score: number;
}

/** Placement asks for each service, and a reading is several system calls. */
const FRESH_MS = 200;
let last: { at: number; load: HostLoad } | undefined;

export function readLoad(): HostLoad {
  if (!last || monotonicNow() - last.at > FRESH_MS) last = { at: monotonicNow(), load: measureLoad() };
  return last.load;
}

function measureLoad(): HostLoad {
  const load = loadavg()[2] ?? 0;
  const idle = 1 / (1 + load / availableParallelism());
  return { load, score: Math.round(50 * (idle + freemem() / totalmem())) };
}
