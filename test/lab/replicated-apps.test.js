import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { loopbackCluster } from '../support/cluster.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { switchTo, untilInRoles, untilStatus } from '../support/roles.js';

// An app that replicates asynchronously, and whose commands fail at bad moments.

const test = testNeeding('etcd');

/** With n1 as the primary, and all copies at position 5. A file `NODE.COMMAND.fails` or `.fails-once` breaks a command. */
async function queueCluster() {
  const nodes = await loopbackCluster(3);
  const [n1] = nodes;
  const script = n1.write(
    'role.sh',
    `cd ${n1.folder}
    [ -e $KEDGE_NODE.$1.fails ] && exit 1
    rm $KEDGE_NODE.$1.fails-once 2>/dev/null && exit 1
    case $1 in
      promote) echo $KEDGE_NODE >>promoted;;
      position) cat $KEDGE_NODE.position;;
    esac`,
  );
  for (const { name } of nodes) n1.write(`${name}.position`, '5');
  const commands = ['promote', 'demote', 'follow', 'position'].map((name) => [name, `sh ${script} ${name}`]);
  const app = simple('sleep 1000', Object.fromEntries(commands));
  await n1.apply(
    service('queue', { 'app#1': app }, { topology: 'replicated', nodes: 'n1 n2 n3', orchestrate: 'ha' }),
  );
  await untilInRoles(n1, 'queue', 'n1');
  return n1;
}

test('a switch to a node that cannot be promoted fails, also by force, and leaves a primary', async () => {
  const box = await queueCluster();
  box.write('n2.promote.fails', '');
  for (const force of [[], ['--force']]) {
    const { code, stderr } = await box.run(
      'queue',
      'switch',
      '--node',
      'n2',
      '--wait',
      '--time',
      '60s',
      ...force,
    );
    expect([code, stderr]).toEqual([1, expect.stringMatching(/n2.*the promote command exited with code 1/)]);
    await box.ok('queue', 'clear');
    expect(await untilInRoles(box, 'queue')).not.toBe('n2');
  }
  rmSync(box.path('n2.promote.fails'));
  expect(await switchTo(box, 'queue', 'n2')).toMatchObject({ code: 0 });
});

test('a primary that is ahead is waited for, though it fails once to tell its position or to start', async () => {
  const box = await queueCluster();
  box.write('n1.position', '9');
  box.write('n1.position.fails-once', '');
  expect(await switchTo(box, 'queue', 'n2')).toMatchObject({ code: 1 });
  await untilInRoles(box, 'queue', 'n1');

  await box.ok('queue', 'stop', '--wait');
  box.write('n1.demote.fails-once', '');
  await box.ok('queue', 'start');
  await until(() => box.lines('promoted').length === 3);
  expect([box.exists('n1.position.fails-once'), box.exists('n1.demote.fails-once')]).toEqual([false, false]);
  expect(box.lines('promoted')).toEqual(['n1', 'n1', 'n1']);
});

test('force costs nothing that a serving primary has, and ends the wait for a copy that cannot be promoted', async () => {
  const box = await queueCluster();
  const force = () => box.run('queue', 'switch', '--force', '--node', 'n3', '--wait', '--time', '60s');
  box.write('n1.position', '9');
  expect(await force()).toMatchObject({ code: 1 });
  await box.ok('queue', 'abort');
  await box.ok('queue', 'start', '--wait');
  await untilInRoles(box, 'queue', 'n1');

  box.write('n1.promote.fails', '');
  await box.ok('queue', 'switch', '--node', 'n2');
  await untilStatus(box, 'queue', ({ instances }) => instances.n1.replication.term > 5);
  expect(box.lines('promoted')).toEqual(['n1', 'n1']);
  const forced = await force();
  expect([forced.code, forced.stderr]).toEqual([
    0,
    expect.stringMatching(/Any commit that the promoted node lacks will be missing/),
  ]);
  expect(box.lines('promoted')).toEqual(['n1', 'n1', 'n3']);
});
