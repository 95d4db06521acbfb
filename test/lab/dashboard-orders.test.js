import { expect } from 'vitest';
import { measureContrasts } from '../support/browser.js';
import { loopbackCluster, settlesOn, witnessedApp } from '../support/cluster.js';
import { addContext, runCommand } from '../support/dashboard.js';
import { NAMES, row, seen, textsOf, watch } from '../support/dashboard-page.js';
import { daemon, service, simple, until } from '../support/fixtures.js';
import { flag, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { listeningDaemon } from '../support/remote.js';

const test = testNeeding('chromium');
const press = (page, name, within = 'main') =>
  page.locator(within).getByRole('button', { name, exact: true }).click();
const versioned = (version, spec) =>
  service(
    'web',
    { 'app#1': simple('sh -c "exec sleep 100000" {env.version}') },
    { env: { version }, ...spec },
  );

/** The two ways to give the order of the open dialog, and what each needs of the command. */
const WAYS = {
  'the copied command': {
    flags: [],
    async give(page, box) {
      expect(await page.isVisible('#order-confirm')).toBe(false);
      await page.context().grantPermissions(['clipboard-read', 'clipboard-write']);
      await page.click('#order-copy');
      await seen(page, '#order-copy').toBe('Copied');
      await runCommand(box, await page.evaluate(() => navigator.clipboard.readText()));
    },
  },
  'a confirmation': {
    flags: ['--actions'],
    async give(page) {
      await page.click('#order-confirm');
      await seen(page, '#order-result').toMatch(/^(The|Failed)/);
      expect(await page.innerText('#order-result')).toMatch(/^The (order is stored|run has ended)/);
    },
  },
};

for (const [way, { flags, give }] of Object.entries(WAYS)) {
  async function operate(box) {
    const { page } = await watch(box, ...flags);
    const order = async (label, effect, within) => {
      await press(page, label, within);
      await seen(page, '#order-effect').toMatch(effect);
      await give(page, box);
      await page.click('#order-close');
    };
    return { page, order };
  }

  test(`${way} gives each order for a service and a source`, async () => {
    const box = await daemon();
    const script = box.write('app.sh', `echo $1 >>${box.path('starts')}; exec sleep 100000`);
    const resources = {
      'app#1': simple(`sh ${script} {env.version}`),
      'task#backup': { command: `touch ${box.path('backup')}` },
    };
    // A service may be named like a command.
    for (const version of ['v1', 'v2'])
      await box.applyReady(service('logs', resources, { env: { version } }));
    const start = `test -e ${box.path('mended')}`;
    await box.apply(service('sick', { 'app#1': { type: 'forking', start, check: start, stop: 'true' } }));
    box.write('folder/db.json', flag('db'));
    const folder = { kind: 'FolderSource', metadata: { name: 'local' }, spec: { path: box.path('folder') } };
    await box.apply({ apiVersion: 'kedge/v1', ...folder });
    await sourceReaches(box, 'local', 'ready', 'FolderSource');
    const { page, order } = await operate(box);
    const cell = () => seen(page, `${row('logs')} [data-on]`);
    const started = async (versions) => {
      await until(() => box.lines('starts').join(' ') === versions);
      await cell().toBe('up');
    };

    await page.click(`${row('logs')} a`);
    await order('Stop', /stays down until you start it/);
    await cell().toBe('down frozen');
    await order('Start', /lifts a stop/);
    await started('v1 v2 v2');
    await order('Restart', /starts it again/);
    await started('v1 v2 v2 v2');
    await order('Freeze', /does not repair/);
    await cell().toBe('up frozen');
    await order('Unfreeze', /repairs/);
    await cell().toBe('up');
    await order('Run task#backup', /runs the task once/);
    expect(box.exists('backup')).toBe(true);
    await order('Roll back to 1', /restores no data/);
    await started('v1 v2 v2 v2 v1');
    await order('Return to 2', /revision 2/);
    await started('v1 v2 v2 v2 v1 v2');
    await page.click(`${row('sick')} a`);
    await order('Clear', /forgets its failures/);
    await seen(page, '#detail-events').toMatch(/clear was ordered. \(local on n1\)/);
    await page.click('#tabs >> text=Sources');
    await order('Sync', /looks for changes/);
    await page.click('#tabs >> text=Events');
    await seen(page, '#events').toMatch(/ordered \S+\/local .*\(local on n1\)/);
  });

  testNeeding('chromium', 'etcd')(`${way} switches a service and drains a node`, async () => {
    const [n1] = await loopbackCluster(3);
    await n1.apply(service('web', { 'app#1': witnessedApp(n1) }, { nodes: 'n1 n2', orchestrate: 'ha' }));
    await settlesOn(n1, 'web', 'n1');
    const { page, order } = await operate(n1);
    await page.click(NAMES);
    await seen(page, '#detail [data-order*=switch]').toBe('Switch to n2');
    await order('Switch to n2', /starts it on n2/);
    await seen(page, `${row('web')} td`).toBe('started | down | up | ');
    await order('Drain', /freezes n2.* Active there now: web\./, '[data-node=n2]');
    await seen(page, `${row('web')} td`).toMatch(/^started \| up \| down/);
    await order('Unfreeze', /ends a freeze or a drain/, '[data-node=n2]');
    await seen(page, '[data-node=n2] .badge, [data-node=n2] button').toBe('up | Drain');
  });
}

test('an order takes a confirmation, has the caller’s role, and is recorded under that name', async () => {
  const listening = await listeningDaemon();
  const { box } = listening;
  await box.applyReady(flag('mine', {}, { namespace: 'a' }), flag('theirs', {}, { namespace: 'b' }));
  await addContext(listening, 'ann', ['operator:a', 'guest:b:svc']);
  const { dashboard, page } = await watch(box, '--context', 'ann', '--actions');
  await page.click(`${row('b/svc/theirs')} a`);
  await seen(page, '#detail-rollout').toContain('No revision is kept, or none that you may see.');
  await press(page, 'Stop');
  await seen(page, '#order-command').toBe('kedge --context ann b/svc/theirs stop');
  await press(page, 'Confirm as user/ann', '#order');
  await seen(page, '#order-result').toContain('user/ann does not have the role operator in the namespace b');
  const [command] = await textsOf(page, '#order-command');
  await expect(runCommand(box, command)).rejects.toThrow('user/ann does not have the role operator');
  for (const colorScheme of ['light', 'dark']) {
    await page.emulateMedia({ colorScheme });
    expect((await page.evaluate(measureContrasts)).filter(({ ratio }) => ratio < 4.5)).toEqual([]);
  }
  await page.keyboard.press('Escape');
  await seen(page, '#order, #detail-title, button:focus').toBe('b/svc/theirs | Stop');

  await page.click(`${row('a/svc/mine')} a`);
  await press(page, 'Stop');
  // Neither the key nor the double click that opens the dialog may also confirm.
  await page.keyboard.press('Enter');
  await page.dispatchEvent('#order-confirm', 'click', { detail: 2 });
  await page.keyboard.press('Escape');
  await press(page, 'Restart');
  await page.dblclick('#order-confirm');
  await seen(page, '#detail-events').toContain('restart was ordered. (user/ann on n1)');
  expect((await box.ok('events', '-A')).match(/\w+ was ordered/g)).toEqual(['restart was ordered']);

  await page.keyboard.press('Escape');
  await press(page, 'Stop');
  dashboard.child.kill('SIGINT');
  await dashboard.ended;
  await page.click('#order-confirm');
  await seen(page, '#order-result').toContain('The dashboard did not answer');
});

test('a task that fails says so, and a long one outlasts its dialog and the dashboard', async () => {
  const box = await daemon();
  const script = 'touch begun; until [ -e go ]; do sleep 0.05; done; touch ended';
  const slow = box.write('slow.sh', `cd ${box.folder}; ${script}`);
  await box.applyReady(
    service('web', {
      'fs#1': { type: 'flag' },
      'task#bad': { command: 'false' },
      'task#slow': { command: `sh ${slow}`, confirmation: true },
    }),
  );
  const { dashboard, page } = await watch(box, '--actions');
  await page.click(NAMES);
  await press(page, 'Run task#bad');
  await page.click('#order-confirm');
  await seen(page, '#order-result').toMatch(/^Failed: .*task#bad/);
  await page.click('#order-close');
  await press(page, 'Run task#slow');
  await page.click('#order-confirm');
  await until(() => box.exists('begun'));
  await seen(page, '#order-result').toContain('Waiting for the task');
  await page.click('#order-close');
  dashboard.child.kill('SIGINT');
  expect(await dashboard.ended).toEqual([0, null]);
  box.write('go', '');
  await until(() => box.exists('ended'));
});

test('a rollout shows its progress, and each revision what it changed and how it went', async () => {
  const box = await daemon();
  const spec = { scale: 3, rollout_canary: 1 };
  await box.applyReady(versioned('hush1', spec));
  const { page } = await watch(box);
  await page.click(`${row('web')} a`);
  const rollout = () => seen(page, '#detail-rollout h3, #rollout-progress');
  await rollout().toBe('Rollout complete | Revision 1 is on 3 of 3 slices.');

  await box.apply(versioned('hush2', spec));
  await rollout().toMatch(
    /^Rollout paused \| Revision 2 is on 1 of 3 slices. Outdated: 1.web, 2.web. The canaries have passed/,
  );
  await seen(page, '[data-revision]').toMatch(
    /^2 in force .* UTC by local Changed env.version \| 1 ran well /,
  );
  expect(await page.innerText('#detail-rollout')).not.toContain('hush');
  await press(page, 'Roll back to 1');
  await box.ok('rollout', 'undo', 'web');
  await rollout().toBe('Rollout complete | Revision 1, rolled back from 2, is on 3 of 3 slices.');
  await seen(page, '[data-revision] .state').toBe('rolled back | in force');
  await page.keyboard.press('Escape');
  await seen(page, '#detail-title:focus').toBe('web');

  await page.click(`${row('0.web')} a`);
  await seen(page, '#detail-title, #detail-rollout').toBe('0.web');
  await box.ok('delete', 'svc', 'web', '--wait');
  await box.applyReady(versioned('anew'));
  await page.click(`${row('web')} a`);
  await rollout().toBe('Rollout complete | Revision 1 is on 1 of 1 node.');
  await seen(page, '[data-revision] strong').toBe('1');
});

testNeeding('chromium', 'etcd')(
  'a replicated service shows its roles and lag through a switchover',
  async () => {
    const [n1] = await loopbackCluster(3);
    const agent = `#!/bin/sh
    role=${n1.folder}/$OCF_RESKEY_CRM_meta_on_node.role
    case $1 in
      meta-data) echo '<action name="start"/><action name="promote"/><action name="demote"/>';;
      start) crm_master -v 1; echo 0 >$role;;
      promote) echo 8 >$role;;
      demote) echo 0 >$role;;
      stop) rm -f $role;;
      monitor) exit $(cat $role || echo 7);;
    esac`;
    n1.write('ocf/resource.d/test/db', agent, { mode: 0o755 });
    const app = { type: 'ocf', agent: 'test:db', ocf_root: n1.path('ocf'), promotable: true };
    await n1.applyReady(
      service('db', { 'app#1': app }, { topology: 'replicated', nodes: 'n1 n2', orchestrate: 'ha' }),
    );
    const { page } = await watch(n1, '--actions');
    await page.click(NAMES);
    await seen(page, 'summary .chip').toMatch(/^primary \| a?sync replica, lag \w+$/);
    await press(page, 'Switch to n2');
    await seen(page, '#order-effect').toContain('This makes n2 the primary');
    await page.click('#order-confirm');
    await seen(page, '#grid .role').toMatch(/^a?sync replica, lag \w+ \| primary$/);
    await seen(page, '#detail dl').toContain('Primary n2');
  },
);
