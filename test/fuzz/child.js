// Feeds one target, and tells the harness of each input before trying it. Usage: child.js JOB-AS-JSON
import { writeSync } from 'node:fs';
import { inputOf } from './inputs.js';
import { REFUSED } from './oracle.js';

const REPORTS = 3;
const { url, seed, from, to = Number.POSITIVE_INFINITY } = JSON.parse(process.argv[2]);
const { target } = await import(url);
// Not `process.send`, which would wait for an event loop that a hanging parser never gives back.
const tell = (report) => writeSync(REPORTS, `${JSON.stringify(report)}\n`);

for (let index = from; index < to; index++) {
  const input = inputOf(target, seed, index);
  tell({ begun: index });
  const before = process.cpuUsage();
  try {
    const isAccepted = (await target.check(input)) !== REFUSED;
    const { user, system } = process.cpuUsage(before);
    tell({ isAccepted, cpuMs: (user + system) / 1000 });
  } catch (error) {
    tell({ thrown: String(error?.stack ?? error).slice(0, 2000) });
  }
}
tell({ isDone: true });
process.exit(0);
