// Preloaded into each daemon and guard. Resident memory hides a slow leak, so this reports what is alive.
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const PERIOD_MS = 30_000;
const file = join(process.env.KEDGE_SANDBOX, `heap-${process.pid}`);

function report() {
  // Twice, as the buffers that one collection frees are still counted until the next.
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  writeFileSync(`${file}.new`, String(heapUsed + external));
  renameSync(`${file}.new`, file);
}

report();
setInterval(report, PERIOD_MS).unref();
