import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { describe, expect, onTestFinished } from 'vitest';
import { listPids } from '../../src/host/system/procfs.js';
import {
  DOCKER_NEEDS,
  IMAGE,
  LOGIN,
  PODMAN_NEEDS,
  prepareForContainers,
  preparePodman,
  REGISTRY_NEEDS,
  startDocker,
  startRegistry,
} from '../support/engines.js';
import { lab, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const ENGINES = [
  { type: 'docker', needs: DOCKER_NEEDS, open: (node) => startDocker(node, { liveRestore: true }) },
  { type: 'podman', needs: PODMAN_NEEDS, open: preparePodman },
];

const data = (kind, name, values) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata: { name },
  spec: { data: values },
});

function commandLines() {
  return listPids().map((pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    } catch {
      return '';
    }
  });
}

describe.each(ENGINES)('$type', ({ type, needs, open }) => {
  async function host() {
    const [node] = (await lab(1)).nodes;
    await prepareForContainers(node);
    const [engine] = await Promise.all([open(node), node.start()]);
    const resource = async (name, rid) => (await node.instance(name)).resources[rid];
    const failureOf = async (name, resources) => {
      await node.apply(service(name, resources));
      await node.reaches(name, 'StartFailed');
      const { failure } = await node.instance(name);
      await node.ok('delete', 'svc', name, '--wait');
      return failure;
    };
    return { node, engine, resource, failureOf };
  }
  const container = (keywords) => ({ type, image: IMAGE, rm: true, min_uptime: '10ms', ...keywords });

  testNeeding(...needs)(
    "the engine's copy of the output is bounded, and Kedge's goes on past that bound",
    async () => {
      const { node, engine } = await host();
      const flood = `yes ${'x'.repeat(4000)} | head -n 12000; until test -e /go; do sleep 0.1; done; echo last`;
      await node.applyReady(
        service('web', { 'container#0': container({ command: `sh -c '${flood}; sleep 1000'` }) }),
      );
      await engine('exec', 'web.container.0', 'touch', '/go');
      await until(async () => (await node.ok('web', 'logs', '--rid', 'container#0', '-n', '1')) === 'last\n');
      const field = type === 'docker' ? '{{.LogPath}}' : '{{.HostConfig.LogConfig.Path}}';
      const file = await engine('inspect', '--format', field, 'web.container.0');
      const bytes = Number(await node.sh(`cat ${file}* | wc -c`));
      expect(bytes).toBeGreaterThan(0);
      expect(bytes).toBeLessThan(34 * 2 ** 20);
    },
  );

  testNeeding(...needs)(
    'a burst just before the end is copied whole, and its last line is finished',
    async () => {
      const { node } = await host();
      const command = `sh -c 'seq 30000; printf last'`;
      await node.applyReady(service('job', { 'task#1': { type, image: IMAGE, command } }));
      const lines = Array.from({ length: 30_000 }, (_, index) => index + 1);
      for (const _ of [1, 2]) await node.ok('job', 'run');
      const printed = await node.ok('job', 'logs', '--rid', 'task#1');
      expect(printed === `${lines.join('\n')}\nlast\n`.repeat(2), printed.slice(-200)).toBe(true);
    },
  );

  testNeeding(...needs)(
    'no data is lost to a replacement or a purge, and nothing starts on absent storage',
    async () => {
      const { node, engine, failureOf } = await host();
      const kept = (more) =>
        service('db', { 'container#0': container({ rm: false, run_args: '-v /db', ...more }) });
      const inside = (script) => engine('exec', 'db.container.0', 'sh', '-c', script);
      await node.applyReady(kept());
      await inside('echo row >/db/file');
      for (const environment of ['A=1', 'A=2']) await node.applyReady(kept({ environment }));
      expect(await inside('echo $A; cat /db/file')).toBe('2\nrow');

      const labels = JSON.parse(await engine('inspect', '-f', '{{json .Config.Labels}}', 'db.container.0'));
      await engine(
        'create',
        '--name',
        'mine',
        '--network',
        'none',
        ...Object.entries(labels).map((label) => `--label=${label.join('=')}`),
        IMAGE,
      );
      await node.ok('db', 'purge', '--wait');
      expect(await engine('ps', '-a', '--format', '{{.Names}}')).toBe('mine');

      await node.applyReady(service('owner', { 'volume#1': { name: 'data' } }));
      const borrowed = await failureOf('other', { 'container#0': container({ volume_mounts: 'data:/d' }) });
      expect(borrowed.message).toMatch(/vol\/data is not up for this service/);
      const resources = {
        'fs#1': { type: 'tmpfs', mnt: node.path('memory') },
        'container#1': container({ volume_mounts: '{fs#1.mnt}/db:/d' }),
        'container#2': container({ run_args: '-v {fs#1.mnt}/db:/d' }),
      };
      await node.apply(service('early', resources, { state: 'stopped' }));
      await node.reaches('early', 'Stopped');
      for (const rid of ['container#1', 'container#2']) {
        expect((await node.run('early', 'start', '--rid', rid)).stderr).toMatch(
          /lies on fs#1, which is down/,
        );
        await node.ok('early', 'stop', '--wait');
      }
    },
  );

  testNeeding(
    ...needs,
    'iptables',
    '/usr/lib/cni/bridge',
  )('the switches of run_args need no keyword, and a MAC address arrives', async () => {
    const { node, engine } = await host();
    // The lab's Docker has no default network.
    if (type === 'docker') await engine('network', 'create', 'back');
    const mac = '02:00:00:00:00:2a';
    for (const network of type === 'docker' ? ['--network back'] : ['--network bridge', '-p 8080:80']) {
      const run_args = `--rm -i -t --init --mac-address ${mac} ${network}`;
      await node.applyReady(service('web', { 'container#0': { type, image: IMAGE, run_args } }));
      const format = '{{.Config.OpenStdin}} {{.Config.Tty}} {{.HostConfig.Init}}';
      expect(await engine('inspect', '-f', format, 'web.container.0')).toBe('true true true');
      expect(await engine('exec', 'web.container.0', 'cat', '/sys/class/net/eth0/address')).toBe(mac);
      await node.ok('delete', 'svc', 'web', '--wait');
      expect(await engine('ps', '-aq')).toBe('');
    }
  });

  testNeeding(...needs)(
    'a pod gets what it declares, is repaired, adopted, changed and removed',
    async () => {
      const { node, engine, resource } = await host();
      const secret = `hidden-${Math.random()}`;
      await node.ok('cluster', 'set', '--kw', 'cluster.dns=10.77.0.53');
      await node.ok('node', 'set', '--kw', `node.container_engine=${type}`);
      const loop =
        "trap 'echo reloaded' HUP; echo out; echo err >&2; while :; do cat /data/say; rm -f /data/say; sleep 0.1; done 2>/dev/null";
      const pod = (more) =>
        service('web', {
          'volume#1': {
            name: 'store',
            type: 'shm',
            size: '1m',
            mnt: node.path('mnt'),
            configs: 'site/page:/etc/page',
            signal: 'hup:container#2',
          },
          'container#0': container({
            type: 'oci',
            hostname: 'pod',
            ipcns: 'shareable',
            run_args: '--dns-search extra.test',
          }),
          'container#1': container({
            detach: false,
            volume_mounts: 'volume#1/data:/d',
            command: "sh -c 'echo step >>/d/steps; echo stepped'",
          }),
          'container#2': container({
            netns: 'container#0',
            ipcns: 'container#0',
            volume_mounts: 'store/data:/data store/etc/page:/page:ro',
            devices: '/dev/zero:/dev/nothing',
            environment: 'PLAIN="a b"',
            configs_environment: 'PAGE=site/page',
            secrets_environment: 'PASSWORD=db/password',
            run_args:
              '-e FLAG=1 --ulimit nofile=500 --ulimit nproc=500 --tmpfs /scratch --cap-drop=CHOWN -l team=a',
            cwd: '/tmp',
            pg_mem_limit: '64m',
            entrypoint: 'sh -c',
            command: [loop],
            ...more,
          }),
        });
      await node.apply(data('Config', 'site', { page: 'one' }), data('Secret', 'db', { password: secret }));
      await node.applyReady(pod());
      const info = async (rid) => (await resource('web', rid)).info;
      // Podman's own client can lose all the output of a command that ends at once, so it is then asked again.
      const inside = (script) =>
        until(() => node.ok('web', 'enter', '--rid', 'container#2', '--', 'sh', '-c', script));
      const logs = () => node.ok('web', 'logs', '--rid', 'container#2');
      const sharesNetwork = async () => {
        const paths = [
          (await info('container#0')).netns,
          (await info('container#2')).netns,
          '/proc/1/ns/net',
        ];
        const [pause, app, own] = (await node.sh(`readlink ${paths.join(' ')}`)).split('\n');
        return pause === app && pause !== own;
      };
      const memoryLimit = async () => {
        const group = `*/*${(await info('container#2')).container_id}`;
        const files = `-path '${group}/memory.limit_in_bytes' -o -path '${group}/memory.max'`;
        return Number(await node.sh(`cat $(find /sys/fs/cgroup ${files})`));
      };

      expect(await info('container#0')).toMatchObject({
        hostname: 'pod',
        name: 'web.container.0',
        engine: type,
      });
      expect([await sharesNetwork(), (await resource('web', 'container#1')).status]).toEqual([true, 'n/a']);
      const facts = `echo $PLAIN,$PAGE,$PASSWORD,$FLAG,$OPENSVC_RID; cat /data/steps /page; echo; pwd; ulimit -n
      ls /dev/nothing; ls /sys/class/net; grep -c /scratch /proc/mounts; chown 1 /tmp || touch /page || echo refused`;
      expect((await inside(facts)).split('\n')).toEqual([
        `a b,one,${secret},1,container#2`,
        'step',
        'one',
        '/tmp',
        '500',
        '/dev/nothing',
        'lo',
        '1',
        'refused',
        '',
      ]);
      const resolver = await inside('cat /etc/resolv.conf');
      expect(resolver).toContain('nameserver 10.77.0.53');
      expect(resolver).toMatch(/search root.svc.default svc.default default extra.test/);
      expect(await memoryLimit()).toBe(64 * 2 ** 20);
      expect(await node.run('web', 'enter')).toMatchObject({
        code: 2,
        stderr: expect.stringContaining('container#0, container#2'),
      });
      expect((await node.run('web', 'enter', '--rid', 'container#0', '--', 'sh', '-c', 'exit 7')).code).toBe(
        7,
      );
      const labels = await engine('inspect', '-f', '{{json .Config.Labels}}', 'web.container.2');
      expect(JSON.parse(labels)).toMatchObject({ team: 'a', 'kedge.root': `${node.root}/var` });
      const allLogs = await node.ok('web', 'logs');
      expect(allLogs).toContain('container#1 | stepped');
      expect([labels, allLogs, ...commandLines()].filter((text) => text.includes(secret))).toEqual([]);

      await node.apply(data('Config', 'site', { page: 'two' }));
      await until(async () => (await logs()).includes('reloaded'));

      // A new daemon takes over the container, and its output from where the last one left off.
      const first = await info('container#2');
      await node.killDaemon();
      await node.sh('echo unattended >said; mv said mnt/data/say');
      await node.start();
      await until(async () => (await logs()).includes('unattended'));
      expect((await logs()).trim().split('\n').sort()).toEqual(['err', 'out', 'reloaded', 'unattended']);
      await node.applyReady(pod({ pg_mem_limit: '96m' }));
      await until(async () => (await memoryLimit()) === 96 * 2 ** 20);
      expect(await info('container#2')).toEqual(first);

      // The full pass comes only after a minute, so these repairs are the work of events.
      for (const disturb of [['kill'], ['restart', '-t', '0']]) {
        const before = await info('container#2');
        // Kedge may replace the container before the engine has restarted it.
        await engine(...disturb, 'web.container.0').catch(() => {});
        await until(async () => (await info('container#2')).pid !== before.pid && sharesNetwork(), 30_000);
      }

      const [pause, app] = [await info('container#0'), await info('container#2')];
      await node.applyReady(pod({ environment: 'PLAIN=new' }));
      expect([await inside('echo $PLAIN'), await info('container#0')]).toEqual(['new\n', pause]);
      expect((await info('container#2')).container_id).not.toBe(app.container_id);
      await node.ok('delete', 'svc', 'web', '--wait');
      expect(await engine('ps', '-aq')).toBe('');
    },
  );

  testNeeding(...needs, ...REGISTRY_NEEDS)('images are pulled, tasks run, and failures say why', async () => {
    const { node, engine, resource, failureOf } = await host();
    const registry = await startRegistry(node);
    const image = await registry.push(type, 'private:1', 'first');
    const failure = async (keywords) =>
      (await failureOf('bad', { 'container#1': container(keywords) })).message;

    expect(await failure({ image })).toMatch(/^cannot pull .*set registry_creds/);
    expect(await failure({ volume_mounts: 'absent:/data' })).toContain(
      'vol/absent is not up for this service',
    );
    expect(
      await failureOf('bad', {
        'container#1': container({ command: "sh -c 'echo why; exit 3'", min_uptime: '20s' }),
      }),
    ).toMatchObject({
      message: 'the container exited with code 3 right after it was started',
      output: 'why',
    });
    const stranger = await engine('create', '--name', 'taken', '--network', 'none', IMAGE);
    expect(await failure({ name: 'taken' })).toContain(
      "a container named taken exists and is not this resource's",
    );
    expect(await engine('ps', '-aq', '--no-trunc')).toBe(stranger);
    await engine('rm', 'taken');

    const task = (keywords) => ({ type, image, registry_creds: 'login', ...keywords });
    await node.apply(data('Secret', 'login', { 'config.json': registry.configJson }));
    await node.applyReady(
      service('jobs', {
        'volume#1': { type: 'shm', size: '1m', mnt: node.path('mnt') },
        'container#1': container({
          rm: false,
          tty: true,
          command: "sh -c 'echo x >>/starts; echo run $(wc -l </starts); exec sleep 1000'",
        }),
        'task#mark': task({ image_pull_policy: 'always', command: "sh -c 'echo $WHO $(cat /mark)'" }),
        'task#fail': task({
          command: 'false',
          user: '4242',
          cwd: '/bin',
          check: 'last_run',
          on_error: `touch ${node.path('failed')}`,
        }),
        'task#slow': task({ command: 'sleep 1000', timeout: '300ms', pidns: 'container#1' }),
        'task#late': task({ command: 'true', volume_mounts: '{volume#1.mnt}/sub:/data' }),
        'task#link': task({ command: 'true', volume_mounts: 'volume#1/link:/data' }),
        'task#long': task({
          command: "sh -c 'until [ -e /data/go ]; do sleep 0.1; done; echo finished'",
          volume_mounts: 'volume#1:/data',
        }),
      }),
    );
    const run = (name, ...more) => node.run('jobs', 'run', '--rid', `task#${name}`, ...more);
    const logs = (rid) => node.ok('jobs', 'logs', '--rid', rid);
    expect(await run('mark', '--env', 'WHO=me')).toMatchObject({ code: 0 });
    const old = await engine('inspect', '-f', '{{.Id}}', image);
    await registry.push(type, 'private:1', 'second');
    await engine('tag', old, image);
    await run('mark');
    expect(await logs('task#mark')).toBe('me first\nsecond\n');
    expect(await logs('actions')).toMatch(/pulling \S+: downloaded [\s\S]* pulled /);
    expect(await logs('actions')).not.toContain(LOGIN.password);

    await node.sh(`ln -s ${node.folder} mnt/link`);
    const [failed, slow, link] = await Promise.all(['fail', 'slow', 'link'].map((name) => run(name)));
    expect([failed.stderr, slow.stderr, link.stderr]).toEqual(
      ['exited with code 1', 'timed out after 300ms', 'leads out of its volume'].map((text) =>
        expect.stringContaining(text),
      ),
    );
    expect(node.exists('failed')).toBe(true);
    await until(async () => (await resource('jobs', 'task#fail')).status === 'down');

    const names = () => engine('ps', '-a', '--format', '{{.Names}}');
    void run('long');
    await until(async () => (await logs('actions')).includes('started the container jobs.task.long'));
    await node.killDaemon();
    await node.start();
    await node.sh('touch mnt/go');
    await until(async () => (await names()) === 'jobs.container.1');
    expect(await logs('task#long')).toBe('finished\n');
    const lastRun = () => node.json('jobs', 'runs', 'last');
    await until(async () => (await lastRun()).result !== 'running');
    expect(await lastRun()).toMatchObject({ result: 'succeeded', exit_code: 0, output: 'finished\n' });

    // The engine keeps the code of a run that ends while there is no daemon.
    await node.sh('rm mnt/go');
    void run('long');
    await until(
      async () => (await logs('actions')).split('started the container jobs.task.long').length === 3,
    );
    await node.killDaemon();
    await engine('kill', 'jobs.task.long');
    await engine('wait', 'jobs.task.long');
    await node.start();
    await until(async () => (await lastRun()).result !== 'running');
    expect(await lastRun()).toMatchObject({ result: 'failed', exit_code: 137 });

    // Without `rm`, a container keeps what it wrote, and only a purge removes it.
    await node.ok('jobs', 'stop', '--wait');
    expect((await run('late')).stderr).toMatch(
      /lies on volume#1, which is down|refers to something that is not there/,
    );
    // podman 5 can lose what its runtime said.
    await expect(engine('start', 'jobs.container.1')).rejects.toThrow(/main.permit|no logs from conmon/);
    expect((await engine('inspect', '-f', '{{.State.Running}}', 'jobs.container.1')).trim()).toBe('false');
    await node.ok('jobs', 'start', '--wait');
    await until(async () => (await logs('container#1')).includes('run 2'));
    expect(await logs('container#1')).toBe('run 1\r\nrun 2\r\n');
    await node.ok('jobs', 'purge', '--wait');
    expect(await names()).toBe('');
  });
});

testNeeding(...DOCKER_NEEDS)('a deletion in the middle of a creation leaves no container', async () => {
  const [node] = (await lab(1)).nodes;
  await prepareForContainers(node);
  const docker = await startDocker(node);
  const socket = node.env.DOCKER_HOST.replace('unix://', '');
  let answerCreation;
  const relay = createServer((client) => {
    const engine = connect(socket);
    for (const end of [client, engine]) end.on('error', () => {});
    client.on('data', (request) => {
      if (!request.includes('/containers/create')) return;
      engine.unpipe(client);
      answerCreation = () => engine.pipe(client);
    });
    client.pipe(engine).pipe(client);
  });
  await once(relay.listen(node.path('relay.sock')), 'listening');
  onTestFinished(() => relay.close());
  await node.start();
  await node.ok('node', 'set', '--kw', `node.docker_socket=${node.path('relay.sock')}`);

  await node.apply(service('web', { 'container#1': { type: 'docker', image: IMAGE, rm: true } }));
  await until(async () => answerCreation && (await docker('ps', '-aq')));
  await node.ok('delete', 'svc', 'web');
  await until(async () => {
    const { stdout } = await node.run('get', 'instance', '-o', 'json');
    return stdout.includes('deletionTimestamp') || !stdout.includes('web');
  });
  answerCreation();
  await node.ok('wait', 'svc', 'web', '--for', 'delete');
  expect(await docker('ps', '-aq')).toBe('');
});
