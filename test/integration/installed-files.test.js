import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { get } from 'node:http';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { EndpointState } from '../../src/client/index.js';
import { daemon, freePort, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const data = (kind, name, values) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata: { name },
  spec: { data: values },
});
const applyAndWait = (box, manifest) => box.run('apply', '-f', box.write('applied.json', manifest), '--wait');

test('files that are tried in place change together or not at all, through restarts, hangs and a killed daemon', async () => {
  const box = await daemon();
  const site = (values) => data('Config', 'site', values);
  const check = box.write(
    'check',
    `echo run >> ../runs
     if grep -q hang a; then touch ../hanging; exec sleep 987; fi
     if grep -q bad *; then echo "no good near $(cat pw)" >&2; exit 3; fi`,
  );
  const reader = box.write(
    'reader',
    `trap 'echo hup >> ${box.path('signals')}' HUP; while :; do sleep 0.1; done`,
  );
  const web = (more) =>
    service('web', {
      'fs#1': {
        type: 'directory',
        path: box.path('etc'),
        configs: 'site/*:/',
        secrets: 'db/pw:/',
        validate: `sh ${check}`,
        signal: 'hup:app#1',
        ...more,
      },
      'app#1': simple(`sh ${reader}`),
    });
  const files = () => readdirSync(box.path('etc')).map((name) => `${name}=${box.read(`etc/${name}`)}`);
  const good = ['a=1', 'b=1', 'pw=hunter22'];

  await box.apply(data('Secret', 'db', { pw: 'hunter22' }), site({ a: 'bad' }), web());
  expect((await box.reaches('web', 'StartFailed')).status.message).toContain('no earlier files');
  expect(files()).toEqual([]);
  await box.apply(site({ a: '1', b: '1' }));
  await box.reaches('web', 'ready');

  const refused = await applyAndWait(box, site({ a: '2', b: 'bad', c: 'new' }));
  const why =
    'fs#1 has not installed the new /a, /b, /c, as validate exited with code 3: no good near <redacted>.';
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining(why) });
  expect(files()).toEqual(good);
  const events = await box.client.list({ kind: 'event' });
  expect(events.filter(({ spec }) => spec.reason === 'FilesRejected')).toMatchObject([
    { spec: { message: why } },
  ]);
  expect((await box.client.endpoints.list({ ref: { name: 'web' } })).endpoints).toMatchObject([
    { state: EndpointState.READY },
  ]);
  const runs = box.lines('runs').length;
  await box.client.actions.refresh({ ref: { kind: 'svc', name: 'web' } });
  expect(box.lines('runs')).toHaveLength(runs);

  const pid = await box.pid('web');
  await box.run('web', 'restart');
  await until(async () => ![pid, undefined].includes(await box.pid('web')));
  await box.reaches('web', 'FilesRejected');
  expect(files()).toEqual(good);

  await box.apply(site({ a: 'hang', b: '1', c: 'new' }));
  await until(() => box.exists('hanging'));
  await box.killDaemon();
  box.write('check', 'grep -q hang a && exec sleep 986; true');
  await box.start();
  await box.apply(web({ validate_timeout: '1s' }));
  await until(async () => (await box.get('web')).status.message.includes('validate did not end within 1s'));
  expect([files(), box.processes('sleep 986'), box.lines('signals')]).toEqual([good, [], []]);

  await box.apply(web());
  expect((await applyAndWait(box, site({ a: '2', b: '2' }))).code).toBe(0);
  expect(files()).toEqual(['a=2', 'b=2', 'pw=hunter22']);
  await until(() => box.lines('signals').length === 1);
});

/** A new connection for each, as nginx closes idle ones when it reloads. */
const ask = (port) =>
  new Promise((resolve) => {
    get({ host: '127.0.0.1', port, agent: false }, async (reply) => {
      const body = await reply.toArray().catch((error) => [error.code]);
      resolve(`${reply.statusCode} ${body.join('')}`);
    }).on('error', (error) => resolve(error.code));
  });

/** A number that gives a free port with each of the digits 0 and 1 after it. */
async function freePortStem() {
  for (;;) {
    const stem = Math.floor((await freePort()) / 10);
    const servers = [0, 1].map((digit) => createServer().listen(stem * 10 + digit, '127.0.0.1'));
    const tries = await Promise.allSettled(servers.map((server) => once(server, 'listening')));
    await Promise.all(servers.map((server) => new Promise((resolve) => server.close(resolve))));
    if (tries.every(({ status }) => status === 'fulfilled')) return stem;
  }
}

testNeeding('nginx')(
  'nginx follows a scaled service through a change and fails no request, also with a bad Config',
  async () => {
    const box = await daemon();
    const [port, stem] = [await freePort(), await freePortStem()];
    const conf = (name, http) => `pid ${box.path(`${name}.pid`)}; error_log stderr; events {}
    http { access_log off; ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((use) => `${use}_temp_path ${box.path('temp')};`).join(' ')} ${http} }`;
    // It listens by the time that its start returns.
    const backend = box.write(
      'backend',
      `echo "${conf('$1', 'server { listen 127.0.0.1:$1; return 200 $2; }')}" > ${box.path('$1.conf')}
     exec nginx -e stderr -c ${box.path('$1.conf')}`,
    );
    const app = (version) =>
      service(
        'app',
        { 'app#1': { type: 'forking', start: `sh ${backend} ${stem}{short_name} ${version}` } },
        { scale: 2, endpoint_port: `${stem}{short_name}`, rollout_min_ready: '100ms', drain_timeout: '10m' },
      );
    const site = (more) =>
      data('Config', 'lb', {
        'nginx.conf': conf(
          'lb',
          `upstream app { include app.servers; } ${more}
         server { listen 127.0.0.1:${port}; location / { proxy_pass http://app; proxy_next_upstream off; } }`,
        ),
      });
    await box.apply(site(''));
    await box.applyReady(
      service('lb', {
        'fs#1': {
          type: 'directory',
          path: box.path('lb'),
          configs: 'lb/nginx.conf:/',
          install:
            '/app.servers from endpoints/app line "server {endpoint};" empty "server 127.0.0.1:1 down;"',
          validate: 'nginx -e stderr -t -c {staged}/nginx.conf',
          signal: 'hup:app#1',
        },
        'app#1': simple(`exec nginx -e stderr -c ${box.path('lb/nginx.conf')} -g "daemon off;"`),
      }),
    );
    await until(async () => (await ask(port)).startsWith('502'));
    await box.applyReady(app('v1'));
    await until(async () => box.lines('lb/app.servers').length === 2 && (await ask(port)) === '200 v1');
    expect(await box.ok('get', 'endpoints', 'app')).toMatch(
      new RegExp(
        `^SERVICE +NODE +ADDRESS +PORT +STATE\n0.app +n1 +127.0.0.1 +${stem}0 +ready\n1.app .* ready\n$`,
      ),
    );
    expect(await box.ok('daemon', 'dns', 'dump')).toMatch(
      new RegExp(`^_endpoint._tcp.app.root.svc.default. .* ${stem}1 1.app.root.svc.n1.node.default.$`, 'm'),
    );

    const watch = box.launch(['get', 'endpoints', 'app', '-w', '-o', 'json']);
    await until(() => watch.stdout.includes('\n'));
    const answers = new Set();
    let isOver = false;
    onTestFinished(() => {
      isOver = true;
    });
    const client = (async () => {
      while (!isOver) answers.add(await ask(port));
    })();
    const refused = await applyAndWait(box, site('nonsense on;'));
    expect(refused).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('unknown directive "nonsense"'),
    });
    expect((await applyAndWait(box, app('v2'))).code).toBe(0);
    await until(() => box.lines('lb/app.servers').length === 2 && answers.has('200 v2'));
    isOver = true;
    await client;
    expect([...answers].sort()).toEqual(['200 v1', '200 v2']);
    expect(box.read('lb/nginx.conf')).not.toContain('nonsense');
    await until(() => String(readdirSync(box.path('lb'))) === 'app.servers,nginx.conf');

    const seen = () =>
      watch.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) =>
          JSON.parse(line)
            .items.map(({ state }) => state)
            .join(' '),
        );
    await until(() => seen().length > 1 && seen().at(-1) === 'ready ready');
    expect(seen()).toEqual(expect.arrayContaining(['leaving ready', 'ready leaving']));
    await box.killDaemon();
    const count = seen().length;
    await box.start();
    await until(() => seen().length > count);
    expect((await box.json('get', 'ep')).items.map((item) => item.service)).toEqual(['0.app', '1.app', 'lb']);
    expect((await box.run('get', 'endpoints', 'none')).stderr).toContain('is not found');
  },
);

test("a sync waits for every slice's validation of a volume's files, and fails with it", async () => {
  const box = await daemon();
  const write = (text) => box.write('source/site.json', data('Config', 'site', { 'a.conf': text }));
  const volume = { configs: 'site/a.conf:/conf/', validate: 'grep -x good {staged}/conf/a.conf' };
  write('good');
  box.write('source/web.json', service('web', { 'volume#1': volume }, { scale: 2 }));
  const spec = { path: box.path('source'), role: 'root' };
  await box.apply({ apiVersion: 'kedge/v1', kind: 'FolderSource', metadata: { name: 'all' }, spec });
  await box.ok('sync', 'all', '--wait');
  write('bad');
  expect(await box.run('sync', 'all', '--wait')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has not installed the new /conf/a.conf, as validate exited with code 1'),
  });
  write('good');
  await box.ok('sync', 'all', '--wait');
});

test('a refused file restarts nothing, and fails each apply until it is mended', async () => {
  const box = await daemon();
  const site = (text) => data('Config', 'site', { 'a.conf': text });
  const files = {
    type: 'directory',
    path: box.path('etc'),
    configs: 'site/a.conf:/',
    validate: 'grep good {staged}/a.conf',
  };
  await box.apply(site('good'));
  await box.applyReady(
    service('web', { 'fs#1': files, 'app#1': simple('sleep 1000', { restart_on_change: true }) }),
  );
  const pid = await box.pid('web');
  for (const _ of ['the apply', 'the same again'])
    expect((await applyAndWait(box, site('bad'))).code).toBe(1);
  expect((await applyAndWait(box, site('good'))).code).toBe(0);
  expect(await box.pid('web')).toBe(pid);
  await applyAndWait(box, site('bad'));
  expect((await applyAndWait(box, site('good too'))).code).toBe(0);
  expect(await box.pid('web')).not.toBe(pid);
});
