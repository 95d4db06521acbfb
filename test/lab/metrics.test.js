import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { form, loopbackNodes, settlesOn, viewOf, witnessedApp } from '../support/cluster.js';
import { freePort, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT, succeed } from '../support/sandbox.js';

const ALERTS = join(PROJECT, 'examples/prometheus/alerts.yaml');
const { rules } = parse(readFileSync(ALERTS, 'utf8')).groups[0];
const flag = { 'fs#1': { type: 'flag' } };

async function withMetrics(box) {
  await box.ok('daemon', 'start', '--metrics-listen', '127.0.0.1:0');
  const url = `http://${(await box.client.daemon.status({})).metricsAddress}/metrics`;
  const text = async () => (await fetch(url)).text();
  const samples = async () => {
    const lines = [...(await text()).matchAll(/^(kedge_.*) (\S+)$/gm)];
    return Object.fromEntries(lines.map(([, series, value]) => [series, Number(value)]));
  };
  const shows = (wanted) => expect.poll(samples, { timeout: 120_000 }).toMatchObject(wanted);
  return Object.assign(box, { url, text, samples, shows });
}

test('a lone node counts passes, queues and availability, with no series for each object', async () => {
  const box = await withMetrics(sandbox());
  await box.applyReady(service('first', flag));
  const series = Object.keys(await box.samples());
  await box.applyReady(...['a', 'b'].map((name) => service(name, flag, {}, { namespace: `space-${name}` })));
  await box.apply(
    service('resting', flag, { state: 'stopped' }),
    service('broken', { 'app#1': simple('/bin/false', { min_uptime: '5s' }) }),
  );
  await box.ok('first', 'stop', '--wait');
  await box.shows({
    'kedge_availability{kind="Service",avail="up"}': 2,
    'kedge_objects{kind="Service",phase="stalled"}': 1,
    'kedge_objects{kind="Service",phase="held"}': 1,
    kedge_unavailable_services: 1,
  });
  const samples = await box.samples();
  expect(samples['kedge_reconciles_total{controller="service",outcome="done"}']).toBeGreaterThanOrEqual(5);
  expect(samples['kedge_reconcile_duration_seconds_sum{controller="instance"}']).toBeGreaterThan(0);
  expect(Object.keys(samples).sort()).toEqual(series.sort());
  // The broken one waits for its next try.
  await until(async () => {
    const now = await box.samples();
    return ['waiting', 'backing-off'].some(
      (phase) => now[`kedge_queue_keys{controller="instance",phase="${phase}"}`] > 0,
    );
  });

  expect((await fetch(box.url.replace('metrics', 'other'))).status).toBe(404);
  expect((await fetch(box.url, { method: 'POST' })).status).toBe(405);
  await box.ok('daemon', 'restart');
  await box.shows({ 'kedge_availability{kind="Service",avail="up"}': 2 });
});

testNeeding('promtool')('series for each service are opt-in, and name what is down', async () => {
  const box = await withMetrics(sandbox());
  const tasks = {
    'task#good': { type: 'host', command: 'true' },
    'task#bad': { type: 'host', command: 'false' },
  };
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000', { restart: 3 }), ...tasks }));
  await box.apply(
    service('broken', { 'app#1': { type: 'forking', start: '/bin/false' } }, {}, { namespace: 'shop' }),
  );
  const startedAt = Date.now() / 1000;
  for (const rid of Object.keys(tasks)) await box.run('web', 'run', '--rid', rid, '--wait');
  process.kill(await box.pid('web'), 'SIGKILL');
  await box.shows({ kedge_failed_jobs: 1 });
  expect(await box.text()).not.toContain('path=');

  await box.ok('cluster', 'set', '--kw', 'cluster.service_metrics=true');
  await box.shows({
    'kedge_service_ready{path="web"}': 1,
    'kedge_service_unavailable{path="shop/svc/broken"}': 1,
    'kedge_instance_restarts{path="web",node="n1"}': 1,
    'kedge_job_failed{path="web",rid="task#bad"}': 1,
    'kedge_job_failed{path="web",rid="task#good"}': 0,
    'kedge_instance_cpu_seconds{path="web"}': expect.any(Number),
  });
  const samples = await box.samples();
  expect(samples['kedge_instance_resident_bytes{path="web"}']).toBeGreaterThan(0);
  expect(samples['kedge_job_last_success_timestamp_seconds{path="web",rid="task#good"}']).toBeGreaterThan(
    startedAt,
  );
  await succeed(['promtool', 'check', 'metrics'], { input: await box.text() });
});

test('an address that cannot be had is named, and leaves no daemon', async () => {
  const [first, second] = [await withMetrics(sandbox()), sandbox()];
  const { host } = new URL(first.url);
  const taken = await second.run('daemon', 'start', '--metrics-listen', host);
  expect(taken).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`cannot serve metrics on ${host}`),
  });
  expect((await second.run('daemon', 'status')).code).toBe(1);
  expect((await second.run('daemon', 'start', '--metrics-listen', String(await freePort()))).code).toBe(2);
});

testNeeding('git', 'rsync')(
  'sync age is that of the last good sync, of sources and of replicas',
  async () => {
    const box = await withMetrics(sandbox());
    box.write('repo/web.json', service('web', flag));
    box.write('from/file', 'data');
    const git =
      'git init -q -b main; git add .; git -c user.name=t -c user.email=t@example.com commit -qm one';
    await succeed(['sh', '-ec', git], { cwd: box.path('repo') });
    const spec = { url: box.path('repo'), ref: 'main', interval: '1h' };
    await box.apply({ apiVersion: 'kedge/v1', kind: 'GitSource', metadata: { name: 'prod' }, spec });
    const rsync = { type: 'rsync', src: `${box.path('from')}/`, dst: box.path('to'), target: 'local' };
    await box.applyReady(service('db', { ...flag, 'sync#1': rsync }));
    await box.shows({ kedge_late_syncs: 1 });

    const ageOf = async (name) => (await box.samples())[`kedge_sync_age_seconds{controller="${name}"}`];
    const syncs = { gitsource: ['sync', 'prod', '--wait'], instance: ['db', 'sync', 'all'] };
    for (const [controller, words] of Object.entries(syncs)) {
      await box.ok(...words);
      await until(async () => (await ageOf(controller)) > 1);
      const askedAt = Date.now();
      await box.ok(...words);
      expect(await ageOf(controller)).toBeLessThanOrEqual((Date.now() - askedAt) / 1000);
    }
    await box.shows({ kedge_late_syncs: 0 });
    await box.apply({
      apiVersion: 'kedge/v1',
      kind: 'GitSource',
      metadata: { name: 'prod' },
      spec: { ...spec, suspend: true },
    });
    await until(async () => (await ageOf('gitsource')) === undefined);
  },
);

testNeeding(
  'etcd',
  'flock',
  'promtool',
)('members tell of links, nodes and etcd, and tell failovers from planned moves', async () => {
  // The metrics are asked for first, so they also have to outlast the change of store.
  const nodes = await form(await Promise.all((await loopbackNodes(3)).map(withMetrics)));
  const [n1, n2, n3] = nodes;
  await n1.apply(service('web', { 'app#1': witnessedApp(n1) }, { nodes: 'n1 n2 n3', orchestrate: 'ha' }));
  await settlesOn(n1, 'web', 'n1');
  await n3.shows({
    'kedge_link_up{peer="n2",link="hb#0",direction="rx"}': 1,
    'kedge_node_up{node="n2"}': 1,
    kedge_store_up: 1,
    kedge_may_run: 1,
  });
  const text = await n3.text();
  await succeed(['promtool', 'check', 'metrics'], { input: text });
  for (const [name] of rules.flatMap(({ expr }) => [...expr.matchAll(/kedge_\w+/g)]))
    expect(text).toContain(`# TYPE ${name} `);

  await n1.ok('node', 'drain', '--wait');
  await settlesOn(n3, 'web', 'n2');
  await n3.shows({ kedge_switchovers_total: 1, kedge_failovers_total: 0 });
  await n2.close();
  await settlesOn(n3, 'web', 'n3');
  await n3.shows({
    'kedge_link_up{peer="n2",link="hb#0",direction="rx"}': 0,
    'kedge_node_up{node="n2"}': 0,
    kedge_switchovers_total: 1,
    kedge_failovers_total: 1,
  });

  await n3.ok('daemon', 'restart');
  await n3.shows({ kedge_failovers_total: 0, 'kedge_availability{kind="Service",avail="up"}': 1 });
  process.kill((await viewOf(n1)).etcdPid, 'SIGSTOP');
  await n3.shows({ kedge_store_up: 0, kedge_may_run: 1 });
});

/** For each alert: a series, and its values minute by minute when all is well and when it is not. */
const CASES = {
  KedgeDaemonDown: ['up{job="kedge"}', '1x30', '0x30'],
  KedgeServiceUnavailable: ['kedge_unavailable_services', '0x30', '2x30'],
  KedgeServiceDown: ['kedge_service_unavailable{path="web"}', '0x29 1', '1x30'],
  KedgeJobFailed: ['kedge_job_failed{path="db",rid="task#1"}', '0x30', '0x29 1'],
  KedgeJobsFailed: ['kedge_failed_jobs', '0x30', '0x29 1'],
  KedgeTaskOverdue: ['kedge_task_overdue{path="db",rid="task#1"}', '0x30', '0x29 1'],
  KedgeTasksOverdue: ['kedge_overdue_tasks', '0x30', '0x29 1'],
  KedgeObjectStalled: ['kedge_objects{kind="Service",phase="stalled"}', '0x30', '1x30'],
  KedgeFailover: ['kedge_failovers_total', '3x30', '3x20 4x10'],
  KedgeNodeDown: ['kedge_node_up{node="n2"}', '1x27 0x3', '0x30'],
  KedgeLinkDown: ['kedge_link_up{peer="n2",link="hb#0",direction="rx"}', '1x30', '0x30'],
  KedgeStoreDown: ['kedge_store_up', '1x30', '0x30'],
  KedgeFencingBlocked: ['kedge_fencing_blocked{node="n2"}', '0x30', '1x30'],
  KedgeReplicaLate: ['kedge_late_syncs', '0x30', '1x30'],
  KedgeNoPrimary: ['kedge_primary_missing{path="pg"}', '0x30', '1x30'],
  KedgeNoSynchronousReplica: ['kedge_sync_replica_missing{path="pg"}', '0x28 1 1', '1x30'],
  KedgeGitStale: ['kedge_sync_age_seconds{controller="gitsource"}', '50x30', '3000+60x30'],
  KedgeQueueBacklog: ['kedge_queue_keys{controller="instance",phase="queued"}', '0x28 500 500', '500x30'],
  KedgeCertificateExpiring: ['kedge_certificate_expiry_timestamp_seconds', '9000000x30', '90000x30'],
};

testNeeding('promtool')(
  'promtool accepts the example rules, and each fires for its trouble alone',
  async () => {
    expect(await succeed(['promtool', 'check', 'rules', ALERTS])).toContain(`${rules.length} rules found`);
    const tests = rules.flatMap(({ alert }) => {
      const [series, well, troubled] = CASES[alert];
      const firing = { labels: `{alertname="${alert}"}`, value: 1 };
      const expr = 'count by (alertname) (ALERTS{alertstate="firing"})';
      return [well, troubled].map((values) => ({
        input_series: [{ series, values }],
        promql_expr_test: [{ expr, eval_time: '30m', exp_samples: values === well ? [] : [firing] }],
        interval: '1m',
      }));
    });
    await succeed([
      'promtool',
      'test',
      'rules',
      sandbox().write('test.json', { rule_files: [ALERTS], tests }),
    ]);
  },
);
