import { join } from 'node:path';
import { expect } from 'vitest';
import { labCluster, viewOf } from '../support/cluster.js';
import { commandsUnder, example } from '../support/examples.js';
import { FAILOVER_NEEDS, SERVICE_ADDRESS } from '../support/failover-lab.js';
import { testNeeding } from '../support/needs.js';
import { KEDGE, launch, PROJECT } from '../support/sandbox.js';
import { until } from '../support/until.js';

const test = testNeeding(...FAILOVER_NEEDS, 'haproxy', 'python3');

/** The hosts of docs/deploys.md, and a client of its site. */
class Site {
  #told = 0;

  async open() {
    const lab = await labCluster(3);
    const [n1] = lab.nodes;
    lab.write('bin/kedge', `#!/bin/sh\nexec ${process.execPath} ${KEDGE} "$@"\n`, { mode: 0o755 });
    n1.env.PATH = `${lab.path('bin')}:${n1.env.PATH}`;
    n1.write('manifests/deploy/app.yaml', example('deploy/app.yaml'));
    n1.write('manifests/deploy/lb.yaml', example('deploy/lb.yaml', { '10.0.0.100': SERVICE_ADDRESS }));
    return Object.assign(this, { lab, n1 });
  }

  /** Runs the commands under a heading, and gives all that they print. */
  follow(heading, change = (script) => script) {
    const [{ script }] = commandsUnder('deploys.md', heading);
    return this.n1.sh(`exec 2>&1\n${change(script)}`);
  }

  startClient() {
    const argv = [
      process.execPath,
      join(PROJECT, 'test/support/steady-client.js'),
      `http://${SERVICE_ADDRESS}/`,
    ];
    this.client = launch([...this.lab.enter, ...argv], { env: this.lab.env });
  }

  get #answers() {
    return this.client.stdout.split('\n').slice(0, -1);
  }

  /** Waits until each of these nodes answers with the version, and gives every distinct answer since the last call. */
  async answersUntil(version, nodes = ['n1', 'n2', 'n3']) {
    const from = this.#answers.length;
    await until(() => nodes.every((node) => this.#answers.includes(`200 ${version} on ${node}`, from)));
    const news = this.#answers.slice(this.#told);
    this.#told += news.length;
    return [...new Set(news)].sort();
  }

  async failuresUntil(version, nodes) {
    return (await this.answersUntil(version, nodes)).filter((answer) => !answer.startsWith('200 '));
  }

  async pids() {
    const { instances } = (await this.n1.get('app')).status;
    return Object.values(instances).map(({ resources }) => resources['app#1'].info.pid);
  }
}

test('the page on deploys works as written, and only a build that answers 500 fails a request', async () => {
  const site = await new Site().open();
  const { lab, n1 } = site;
  expect(await site.follow('Start the app')).toMatch(/3\/3 +n1,n2,n3/);
  await site.follow('Say what ready means');
  await site.follow('Put a balancer in front');
  site.startClient();
  expect(await site.failuresUntil('v1')).toEqual([]);

  await site.follow('Deploy a build');
  expect(await site.failuresUntil('v2')).toEqual([]);

  const [, ...untouched] = await site.pids();
  for (const [build, why, failures] of [
    ['dead', /failed at n1: app#1 .* exited with code 1/, []],
    ['hung', /not passed within its rollout_deadline of 15s.*not ready yet/, []],
    ['sour', /went bad within its rollout_min_ready of 4s.*500/, ['500 sour on n1']],
  ]) {
    const told = await site.follow('Deploy a bad build', (script) => script.replace('dead', build));
    expect(told).toMatch(
      /Rolled back to revision \d, as revision \d failed at n1.*\n(.*\n)*the deploy has failed/,
    );
    expect(told).toMatch(why);
    expect(failures).toEqual(expect.arrayContaining(await site.failuresUntil('v2')));
    expect((await site.pids()).slice(1)).toEqual(untouched);
  }

  expect(await site.follow('Go back by hand')).toMatch(/^8 .* rolled back +env.version$/m);
  expect(await site.failuresUntil('v2')).toEqual([]);

  // What is left needs no trial, and is quicker without.
  await n1.ok('app', 'set', '--kw', 'rollout_min_ready=0', '--kw', 'env.version=v2');
  const before = await site.pids();
  await site.follow('Rotate a password');
  for (const [index, pid] of (await site.pids()).entries()) {
    expect(pid).not.toBe(before[index]);
    expect(await lab.nodes[index].sh(`cat /proc/${pid}/environ`)).toContain('PASSWORD=something-better');
  }
  await n1.ok('app', 'restart', '--wait');
  expect(await site.failuresUntil('v2')).toEqual([]);

  await lab.nodes[2].ok('node', 'drain', '--wait');
  expect(await site.failuresUntil('v2', ['n1', 'n2'])).toEqual([]);
});

test('a rollout outlives the leader, and the node that has the change on trial', async () => {
  const { lab, n1 } = await new Site().open();
  await n1.ok('apply', '--wait', '-f', 'manifests/deploy/app.yaml');
  const { leader } = await viewOf(n1);
  const [lost, survivor, other] = lab.nodes.toSorted((a, b) => (b.name === leader) - (a.name === leader));
  const set = (...keywords) => survivor.ok('app', 'set', ...keywords.flatMap((keyword) => ['--kw', keyword]));
  const trialOn = async ({ name }) => (await survivor.get('app')).status.instances[name].trial;

  await set(`nodes=${lost.name} ${survivor.name} ${other.name}`, 'env.version=v2', 'rollout_min_ready=4m');
  await until(() => trialOn(lost));
  await lost.powerOff();
  await until(() => trialOn(survivor));
  expect(await trialOn(other)).toBeUndefined();

  await set('env.version=v3', 'rollout_min_ready=1s');
  await until(async () => (await trialOn(other))?.outcome === 'passed');
  await lost.powerOn();
  await lost.start();
  await until(async () => (await survivor.json('rollout', 'status', 'app')).outdated.length === 0);
  await survivor.ok('rollout', 'status', 'app', '--wait');
  for (const node of lab.nodes)
    expect(await node.sh('cat /proc/[0-9]*/cmdline || true')).toContain('server.py\0v3');

  // No order spreads a build that has halted.
  await set('env.version=dead');
  await survivor.reaches('app', 'RolloutHalted');
  await survivor.ok('app', 'freeze', '--node', lost.name);
  for (const action of ['stop', 'start']) await survivor.ok('app', action, '--node', other.name, '--wait');
  const { status } = await survivor.reaches('app', 'RolloutHalted');
  expect(status.rollout.outdated).toEqual([survivor.name, other.name]);
});
