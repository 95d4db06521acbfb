import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { hostReachOf, keyGlobsOf } from '../../src/access/host-reach.js';
import { imageName, loginFor } from '../../src/drivers/container/image.js';
import { engineLimits, fixedAtStart } from '../../src/drivers/container/limits.js';
import { runArgs } from '../../src/drivers/container/run-args.js';
import { evalContext, load } from '../support/config.js';
import { service } from '../support/sandbox.js';

test('run_args are read as `docker run` reads them', () => {
  const text = `-it --rm -eA=1 --env "B=x y" -v /a:/b:ro -v /anonymous --net=host --init=false -m 1gb --cpus 1.5
    -p 127.0.0.1:80:8080 -p [::1]:53:53/udp -p 7000-7001:8000-8001 -p 9 --dns-opt ndots:2 --ulimit nofile=1:2
    --mount type=bind,src=/s,dst=/t,readonly --device /dev/a:r --sysctl a.b=0 --health-interval 2s --restart no`;
  expect(runArgs.parse(text)).toMatchObject({
    rm: true,
    config: {
      OpenStdin: true,
      Tty: true,
      Env: ['A=1', 'B=x y'],
      Volumes: { '/anonymous': {} },
      Healthcheck: { Interval: 2e9 },
    },
    host: {
      Binds: ['/a:/b:ro'],
      NetworkMode: 'host',
      Init: false,
      Memory: 2 ** 30,
      CpuQuota: 150_000,
      PortBindings: {
        '8080/tcp': [{ HostIp: '127.0.0.1', HostPort: '80' }],
        '53/udp': [{ HostIp: '::1', HostPort: '53' }],
        '8001/tcp': [{ HostIp: '', HostPort: '7001' }],
        '9/tcp': [{ HostIp: '', HostPort: '' }],
      },
      DnsOptions: ['ndots:2'],
      Ulimits: [{ Name: 'nofile', Soft: 1, Hard: 2 }],
      Mounts: [{ Type: 'bind', Source: '/s', Target: '/t', ReadOnly: true }],
      Devices: [{ PathOnHost: '/dev/a', PathInContainer: '/dev/a', CgroupPermissions: 'r' }],
      Sysctls: { 'a.b': '0' },
    },
  });
});

test.each([
  ['run_args = --cap-ad X', /the flag --cap-ad is not supported.*--cap-add/],
  ['run_args = -itz', /the flag -z is not supported/],
  ['run_args = --restart always', /--restart: .*two nodes/],
  ['run_args = -p 99999:1', /-p: expected/],
  ['run_args = --user', /--user: needs a value/],
  ['run_args = busybox', /"busybox" is no flag/],
  ['run_args = -d', /--detach contradicts/],
  ['run_args = --privileged\nprivileged = false', /--privileged contradicts the keyword/],
  ['run_args = --init=false\ninit = true', /--init contradicts the keyword/],
  ['run_args = -p 80:80\nnetns = none', /warning.*no port is published with netns = none/],
  ['run_args = --expose 1-65535', /the limit is 4096 ports/],
  ['run_args = --expose 1-4000 --expose 1-4000', /the limit is 4096 ports/],
  ['image = a/../../containers', /expected an image/],
  ['volume_mounts = data:/d:rx', /expected ro, rw/],
  ['netns = container#0\nhostname = x', /hostname.*set it there/],
  ['guest_os = windows', /"windows" is not supported/],
  ['rm = false', /"false" is not supported/],
  ...['osvc_root_path', 'access', 'pool', 'size', 'stat_timeout', 'sync_timeout'].map((name) => [
    `${name} = 1`,
    new RegExp(`${name}.*this keyword is not supported`),
  ]),
])('a task with %s is told what is wrong', (line, message) => {
  expect(load(`[task#1]\ntype = docker\nimage = busybox\n${line}\n`, 'web.conf').messages).toEqual([
    expect.stringMatching(message),
  ]);
});

test("an image gets only its own registry's login, and a broken login is not quoted", () => {
  const auths = {
    'https://index.docker.io/v1/': { auth: Buffer.from('me:a:b').toString('base64') },
    'registry.test:5000': { identitytoken: 'token' },
  };
  const loginOf = (image) => loginFor(imageName.parse(image).registry, JSON.stringify({ auths }), 'file');
  expect(loginOf('team/app')).toMatchObject({ username: 'me', password: 'a:b' });
  expect(loginOf('registry.test:5000/app:2')).toMatchObject({ identitytoken: 'token' });
  expect(loginOf('registry.test/app')).toBeUndefined();
  expect(['a', 'h.test:1/a:2', 'a:2@sha256:ab'].map((text) => imageName.parse(text).tag)).toEqual([
    'latest',
    '2',
    'sha256:ab',
  ]);
  expect(() => loginFor('x', 'hunter2', 'file')).toThrow(/^file is not JSON; [^2]*$/);
});

test('a container gets the tightest limits of its service, its subset and itself', () => {
  const limits = engineLimits(
    [
      { pg_mem_limit: 100, pg_cpu_quota: { percent: 10, cores: 'all' }, pg_cpus: [0, 1, 2] },
      { pg_cpu_shares: 512 },
      { pg_mem_limit: 200, pg_cpu_quota: { percent: 50, cores: 1 }, pg_cpus: [1, 2, 3] },
    ],
    4,
  );
  expect(limits).toEqual({
    Memory: 100,
    MemorySwap: -1,
    CpuShares: 512,
    CpuQuota: 40_000,
    CpuPeriod: 100_000,
    CpusetCpus: '1-2',
  });
  expect(fixedAtStart(limits, { ...limits, Memory: undefined, MemorySwap: undefined, CpuShares: 2 })).toEqual(
    ['pg_mem_limit'],
  );
});

test.each(['container#1', 'task#1'])('only root may give %s anything of the host, by any spelling', (rid) => {
  const manifest = (keywords, spec) =>
    service('web', { [rid]: { type: 'docker', image: '{env.image}', ...keywords } }, spec, {
      namespace: 'demo',
    });
  const confined = manifest({
    netns: 'container#0',
    privileged: false,
    command: 'a; b',
    secrets_environment: 'db/*',
    pg_mem_limit: '64m',
  });
  expect([hostReachOf(confined, catalog), keyGlobsOf(confined, { catalog, evalContext })]).toEqual([[], []]);
  const reaching = [
    { privileged: true },
    { 'privileged@n9': 'yes' },
    { privileged: '{env.x}' },
    ...['netns', 'net', 'pidns', 'ipcns', 'utsns', 'userns', 'netns@nodes'].map((key) => ({ [key]: 'host' })),
    { netns: '{env.x}' },
    { netns: 'container#{env.x}' },
    { run_args: '--privileged' },
    { volume_mounts: '/:/host' },
    { volume_mounts: 'data:/data' },
    { devices: '/dev/sda' },
    { sysctl: 'a=1' },
    { name: 'other' },
    { pre_start: 'true' },
    { on_error: 'true' },
    { environment: 'A={safe://x}' },
    { type: '{env.x}' },
  ];
  const allowed = reaching
    .flatMap((keywords) => [manifest(keywords), manifest({}, keywords)])
    .filter((one) => hostReachOf(one, catalog).length === 0);
  // A resource does not inherit its type.
  expect(allowed).toEqual([manifest({}, { type: '{env.x}' })]);
});
