import { expect } from 'vitest';
import { labCluster, settlesOn, viewOf, witnessedApp } from '../support/cluster.js';
import { FAILOVER_NEEDS } from '../support/failover-lab.js';
import { service, simple, until } from '../support/fixtures.js';
import { between } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';

/** The exit code, and the errors and warnings as `topic: message remedy`. */
async function examine(node, ...flags) {
  const { code, stdout } = await node.run('doctor', '-o', 'json', ...flags);
  const faults = JSON.parse(stdout).items.filter(({ level }) => level === 'error' || level === 'warning');
  return { code, faults: faults.map(({ topic, message, remedy }) => `${topic}: ${message} ${remedy}`) };
}

testNeeding(...FAILOVER_NEEDS, 'rsync')(
  'doctor passes a sound cluster, and names each fault with its remedy',
  async () => {
    const lab = await labCluster(3);
    const [n1, n2, n3] = lab.nodes;
    const finds = async (node, pattern, code = 1) =>
      expect(await examine(node)).toEqual({
        code,
        faults: expect.arrayContaining([expect.stringMatching(pattern)]),
      });
    const copy = { type: 'rsync', src: `${lab.path('data')}/`, dst: lab.path('copy') };
    const web = (more) =>
      service(
        'web',
        { 'app#1': witnessedApp(lab), 'sync#1': copy },
        { nodes: 'n1 n2', orchestrate: 'ha', ...more },
      );
    await n1.apply(web());
    await settlesOn(n1, 'web', 'n1');
    expect(await examine(n1, '--strict')).toEqual({ code: 0, faults: [] });

    // Only in that node's own mounts.
    await n2.sh('mount --bind /dev/null $(realpath $(command -v rsync))');
    await finds(n2, /^tools: rsync is needed by web, .*Install the package rsync/);

    await n1.apply(web({ stonith: true }));
    await settlesOn(n1, 'web', 'n1');
    await finds(n1, /^fencing: If n2 is lost, .*: web\. Declare a stonith#n2/, 0);
    expect((await examine(n1, '--strict')).code).toBe(1);
    await n1.ok(
      'cluster',
      'set',
      '--kw',
      'stonith#n1.command=/bin/false',
      '--kw',
      'stonith#n2.command=/bin/false',
    );
    await until(async () => (await examine(n1)).faults.length === 0);

    const reopen = await lab.drop(between([n1], [n3]), { match: 'tcp dport 1224' });
    await finds(
      n1,
      /^ports: n3 cannot be reached at 10.77.0.3 on 1224 \(syncs\)\. Let TCP ports 1220 to 1224/,
    );
    await reopen();

    await n1.apply(service('broken', { 'app#1': simple('/no/such/program', { restart: 0 }) }));
    await n1.reaches('broken', 'stalled');
    await finds(n1, /^objects: svc\/broken is stalled: .*kedge describe service broken -n root/);

    await n3.powerOff();
    await until(async () => (await viewOf(n1)).members.some(({ state }) => state === 'evicted'));
    await finds(n1, /^nodes: n3 is not up: evicted\. .*kedge cluster leave n3/);
    await n2.powerOff();
    await finds(n1, /^voters: Nothing can be changed or moved: .*kedge cluster recover/);
    await n1.ok('daemon', 'stop');
    await finds(n1, /^daemon: No daemon answers.*kedge daemon start/);
  },
);
