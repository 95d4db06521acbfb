import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Processes } from '../../src/host/process/processes.js';
import { scratchFolder } from '../support/scratch.js';

test('output that is there is read, even if the daemon is busy for all the time that it gives the pipes', async () => {
  const folder = scratchFolder();
  const [go, written, pid] = ['go', 'written', 'pid'].map((name) => join(folder, name));
  execFileSync('mkfifo', [go]);
  const writer = `touch ready; read word <${go}; echo $word; touch ${written}`;
  const script = `setsid sh -c '${writer}' & until [ -e ready ]; do sleep 0.01; done; echo $$ >pid.new; mv pid.new ${pid}`;
  const captured = new Processes(folder).capture(
    { argv: ['sh', '-c', script], cwd: folder },
    new AbortController().signal,
  );

  // This comes right after the turn of the event loop in which the command's end is heard of.
  while (!existsSync(pid) || existsSync(`/proc/${readFileSync(pid, 'utf8').trim()}`))
    await new Promise(setImmediate);
  writeFileSync(go, 'signature\n');
  const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
  while (!existsSync(written)) block(10);
  block(200);
  expect((await captured).stdout).toBe('signature\n');
});
