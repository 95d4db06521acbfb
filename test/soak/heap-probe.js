// Preloaded into each daemon and guard. Resident memory hides a slow leak, so this reports what is alive.
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { getHeapCodeStatistics } from 'node:v8';

const PERIOD_MS = 30_000;
const file = join(process.env.KEDGE_SANDBOX, `heap-${process.pid}`);

function report() {
  // Twice, as the buffers that one collection frees are still counted until the next.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  // V8 compiles ever more of the program as it runs, which would pass for a leak if counted with the data.
  const code = getHeapCodeStatistics().code_and_metadata_size;
  writeFileSync(`${file}.new`, JSON.stringify({ heap: heapUsed + external - code, code }));
  renameSync(`${file}.new`, file);
}

report();
setInterval(report, PERIOD_MS).unref();
