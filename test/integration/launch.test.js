import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readProcess } from '../../src/host/system/procfs.js';
import { loopbackCluster, settlesOn } from '../support/cluster.js';
import { daemon, sandbox, service, simple } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const sleeper = (name, seconds, spec) => service(name, { 'app#1': simple(`sleep ${seconds}`) }, spec);
const fileOf = (pid, name) => readFileSync(`/proc/${pid}/${name}`, 'utf8');

const variablesOf = (pid) =>
  Object.fromEntries(
    fileOf(pid, 'environ')
      .split('\0')
      .map((pair) => pair.split(/=(.*)/s, 2)),
  );

test('a process gets its words, variables and marks exactly', async () => {
  const box = await daemon();
  const data = { LONG: 'x'.repeat(100_000), ODD: 'é\n= \\ $HOME', EMPTY: '' };
  await box.apply({ apiVersion: 'kedge/v1', kind: 'Config', metadata: { name: 'site' }, spec: { data } });
  const app = simple(`perl -e sleep "" "é b"`, {
    configs_environment: 'site/*',
    cwd: box.folder,
    umask: '027',
  });
  await box.applyReady(service('web', { 'app#1': app }));

  const pid = await box.pid('web');
  const variables = variablesOf(pid);
  expect(fileOf(pid, 'cmdline')).toBe('perl\0-e\0sleep\0\0é b\0');
  expect(variables).toMatchObject(data);
  expect([variables.LC_ALL, variables.PERL_UNICODE]).toEqual([box.env.LC_ALL, box.env.PERL_UNICODE]);
  expect(fileOf(pid, 'limits')).toMatch(new RegExp(`^Max file locks +${variables.KEDGE_MARK} `, 'm'));
  expect(fileOf(pid, 'status')).toMatch(/^Umask:\s0027$/m);
  expect(readProcess(pid).session).toBe(pid);
});

test("a process has the daemon's variables, under its own", async () => {
  const box = sandbox();
  const own = { LC_ALL: 'C.UTF-8', KEPT: 'a=b', REPLACED: 'old' };
  Object.assign(box.env, own);
  await box.start();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1001', { environment: 'REPLACED=new' }) }));
  await box.applyReady(sleeper('next', 1002));
  expect(variablesOf(await box.pid('web'))).toMatchObject({ ...own, REPLACED: 'new' });
  expect(variablesOf(await box.pid('next'))).toMatchObject({
    ...box.env,
    KEDGE_CONTEXT: 'local',
    PATH: `${box.env.PATH}:${box.root}/etc/next.d`,
  });
});

test('a process ignores and blocks no signal', async () => {
  const box = await daemon();
  await box.applyReady(sleeper('web', 1001));
  expect(fileOf(await box.pid('web'), 'status')).toMatch(/^SigBlk:\s0+\nSigIgn:\s0+$/m);
});

testNeeding('etcd')(
  'a failover service is started by the daemon itself, whose end a fence relies on',
  async () => {
    const [n1] = await loopbackCluster(2);
    await n1.apply(sleeper('web', 1001, { nodes: 'n1 n2', orchestrate: 'ha' }));
    await settlesOn(n1, 'web', 'n1');
    expect(readProcess(await n1.pid('web')).parent).toBe((await n1.client.daemon.status({})).pid);
  },
);
