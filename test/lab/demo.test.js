import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { listPids } from '../../src/host/system/procfs.js';
import { until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { POSTGRES_NEEDS } from '../support/postgres.js';
import { launch, PROJECT } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';
import { contentOf } from '../support/volumes.js';

const test = testNeeding(...POSTGRES_NEEDS);

/** The script of package.json, less the build, which would replace the program under the other tests. */
function demo({ before = [], env } = {}) {
  const { scripts } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));
  const [, args] = scripts.demo.split(' && exec node ');
  const folder = scratchFolder();
  const running = launch([...before, process.execPath, ...args.split(' ')], {
    cwd: PROJECT,
    env: { ...process.env, TMPDIR: folder, ...env },
    detached: true,
  });
  onTestFinished(async () => {
    running.child.kill();
    await running.ended;
  });
  const leftovers = () => [
    ...readdirSync(folder).filter((name) => name.startsWith('kedge-')),
    ...listPids().filter((pid) => contentOf(`/proc/${pid}/environ`)?.includes(`KEDGE_SANDBOX=${folder}/`)),
  ];
  return Object.assign(running, { leftovers });
}

test('the demo shows a failover with its gaps and a switchover, counts the rows, and leaves nothing', async () => {
  const { ended, leftovers } = demo();
  const { code, stdout, stderr } = await ended;
  expect(code, stdout + stderr).toBe(0);
  expect(stdout.match(/(?<=-> Hello from )n\d/g)).toEqual(['n1', 'n2', 'n2']);
  expect(stdout.match(/\$ kedge mon\n/g)).toHaveLength(4);
  // No takeover can come sooner than the old owner's right to run has ended.
  expect(Number(/no answer for ([\d.]+) s/.exec(stdout)[1])).toBeGreaterThan(1);
  const commitGaps = stdout.match(/(?<=no commit for )[\d.]+/g).map(Number);
  expect(commitGaps).toEqual([expect.toSatisfy((seconds) => seconds > 1), expect.any(Number)]);
  const [, acknowledged, present] = /(\d+) rows were acknowledged, and (\d+) of them/
    .exec(stdout)
    .map(Number);
  expect(acknowledged).toBeGreaterThan(10);
  expect(present).toBe(acknowledged);
  expect(leftovers()).toEqual([]);
});

test('Ctrl-C ends the demo, and leaves nothing', async () => {
  const { child, ended, leftovers } = demo();
  await until(() => leftovers().some((pid) => contentOf(`/proc/${pid}/comm`) === 'etcd\n'));
  // A terminal signals the whole group.
  process.kill(-child.pid, 'SIGINT');
  expect(await ended).toMatchObject({ code: 130, stdout: expect.stringContaining('Cleaned up'), stderr: '' });
  expect(leftovers()).toEqual([]);
});

test('without root, the demo says so', async () => {
  const { code, stderr } = await demo({ before: ['unshare', '--user'] }).ended;
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^The demo needs root/)]);
});
