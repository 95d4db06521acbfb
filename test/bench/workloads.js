import { once } from 'node:events';
import { watch } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { stringify } from 'yaml';
import { service } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { timed } from './measure.js';

export const FLAG = { 'fs#1': { type: 'flag' } };

/** Writes a file of services that differ only in their names. */
export function writeServices(box, count, resources, spec) {
  const documents = Array.from({ length: count }, (_, index) =>
    stringify(service(`s${index}`, resources, spec)),
  );
  return box.write('all.yaml', documents.join('---\n'));
}

/** The time that the whole of `apply --wait` takes. */
export function applyToReady(box, ...what) {
  const file = writeServices(box, ...what);
  return timed(() => box.ok('apply', '-f', file, '--wait', '--timeout', '20m'));
}

export const pidWritingScript = (box) =>
  `sh ${box.write('start.sh', `echo $$ > ${box.path('pid')}; exec sleep 1000`)}`;

/** The time from a SIGKILL of that script's process until the next one has written its pid. */
export async function killAndTime(box) {
  const pid = () => Number(box.read('pid'));
  await until(pid);
  // Long enough for the last restart to be forgiven, so that no backoff is measured.
  await pause(2600 + Math.random() * 1000);
  const old = pid();
  const watcher = watch(box.path('pid'));
  const ms = await timed(async () => {
    process.kill(old, 'SIGKILL');
    while (!pid() || pid() === old) await once(watcher, 'change');
  });
  watcher.close();
  return ms;
}
