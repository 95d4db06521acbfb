import { expect } from 'vitest';
import { labCluster, loopbackCluster, settlesOn, witnessedApp } from '../support/cluster.js';
import { NAMES, row, seen, watch } from '../support/dashboard-page.js';
import { lab, service, until } from '../support/fixtures.js';
import { LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';

testNeeding(...LAB_NEEDS)('a run that a loss of power cuts short is recorded as such', async () => {
  const [node] = (await lab(1)).nodes;
  await node.start();
  await node.applyReady(service('jobs', { 'task#1': { command: 'echo dumping; sleep 1000' } }));
  node.launch(['jobs', 'run']);
  await until(async () => (await node.run('jobs', 'runs', 'last')).stdout === 'dumping\n');
  await node.powerOff();
  await node.powerOn();
  await node.start();
  const cause = 'its node went down during the run';
  await until(async () => (await node.ok('get', 'svc')).includes(`task#1 failed on n1: ${cause}.`));
  const run = await node.json('jobs', 'runs', 'last');
  expect(run).toMatchObject({ result: 'interrupted', cause, output: 'dumping\n' });
  expect([run.exit_code, run.duration_ms]).toEqual([undefined, undefined]);
});

testNeeding('chromium', 'etcd')(
  'the dashboard shows the runs and the details of each node through a failover',
  async () => {
    const [n1, , n3] = await loopbackCluster(3);
    const script = n1.write(
      'task.sh',
      String.raw`printf '\033[31m<img src=x>\033[0m 1%%\r<b>on %s</b>\n' $KEDGE_NODE
[ $KEDGE_NODE = n3 ] && exit 4
until [ -e ${n1.path('go')} ]; do sleep 0.05; done; printf '\033[1mdone\033[0m\n'`,
    );
    const resources = { 'app#1': witnessedApp(n1), 'task#1': { command: `sh ${script}` } };
    await n1.apply(service('web', resources, { nodes: 'n3 n2', orchestrate: 'ha' }));
    await settlesOn(n1, 'web', 'n3');
    const { page } = await watch(n1);
    await page.click(NAMES);
    await seen(page, '#runs-note').toBe('No task has run yet.');

    await n1.run('web', 'run');
    await seen(page, '#runs li').toMatch(/^\w{8} task#1 failed n3 \S+ UTC [\d.]+m?s, exit 4, by hand$/);
    await seen(page, '#detail-body .notice').toContain(
      'task#1 failed on n3: the command exited with code 4.',
    );
    await seen(page, `${row('web')} td`).toBe('started, warn |  | down | up');
    await page.click('#runs button');
    await seen(page, '#run-output').toBe('<b>on n3</b>');
    expect(await page.locator('#run-output *').count()).toBe(0);

    await n3.close();
    await seen(page, `${row('web')} td`).toBe('started, warn |  | up | lost');
    await seen(page, 'summary').toMatch(/n2 up .*\| n3 lost|n3 lost .*\| n2 up/);
    await seen(page, '#runs-note').toMatch(/^The runs on n3 are missing: /);
    const running = n1.run('web', 'run');
    await seen(page, '#runs li').toMatch(/^\w{8} task#1 running n2 \S+ UTC by hand$/);
    await page.click('#runs button');
    await seen(page, '#run-output').toBe('<b>on n2</b>');
    n1.write('go', '');
    await running;
    await seen(page, '#run-output').toBe('<b>on n2</b> done');
    await seen(page, `${row('web')} td`).toBe('started |  | up | lost');

    await n3.start();
    await seen(page, '#runs li').toMatch(/succeeded n2 .* \| .* failed n3 /);
    await seen(page, '#runs-note').toBe('');
    await seen(page, `${row('web')} td`).toBe('started |  | up | down');
    await seen(page, '#log-state').toBe('following');
    await seen(page, '#log').toContain('running on n3');
  },
);

testNeeding(...LAB_NEEDS, 'etcd')(
  'a fence with no daemon ends a run whole, and no on_error follows',
  async () => {
    const hosts = await labCluster(3);
    const [n1, n2] = hosts.nodes;
    const script = hosts.write(
      'task.sh',
      `exec 9>>${hosts.path('lock')}; flock -n 9 || ${hosts.trace('TWICE')}
trap '' TERM; setsid env -i sleep 1000 & ${hosts.trace('$KEDGE_NODE', 'sleep 1000')}`,
    );
    const resources = {
      'fs#1': { type: 'flag' },
      'task#1': { command: `sh ${script}`, schedule: '@1s', on_error: hosts.trace('on_error') },
    };
    await n1.apply(service('jobs', resources, { nodes: 'n2 n3', orchestrate: 'ha' }));
    await until(() => hosts.lines('trace').length === 1);
    await n2.killDaemon();
    await hosts.cutOff(n2);
    await until(() => hosts.lines('trace').includes('n3'));
    await hosts.heal(n2);
    await until(async () => {
      const { runs } = (await n1.get('jobs')).status.instances.n2.resources['task#1'];
      return runs.failure && runs.running === 0;
    });
    expect(hosts.lines('trace')).toEqual(['n2', 'n3']);
    expect(await n2.ok('logs', 'jobs')).not.toContain('running on_error');
  },
);
