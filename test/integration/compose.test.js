import { chmodSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { daemon, sandbox } from '../support/fixtures.js';

/** Imports the folder `shop`. In the files a percent sign stands for the dollar, which JavaScript wants for itself. */
async function imported(files, ...options) {
  const box = sandbox();
  for (const [name, text] of Object.entries(typeof files === 'string' ? { 'compose.yaml': files } : files))
    box.write(`shop/${name}`, typeof text === 'string' ? text.replaceAll('%', '$') : text);
  const result = await box.launch(['import', 'compose', ...options], { cwd: box.path('shop') }).ended;
  if (result.code === 0) await box.ok('validate', '--strict', '-f', box.write('out.yaml', result.stdout));
  const manifests = parseAllDocuments(result.stdout).map((document) => document.toJS());
  const spec = (kind, name) => manifests.find((one) => one.kind === kind && one.metadata.name === name)?.spec;
  const container = (name) => spec('Service', name).resources['container#1'];
  return { ...result, box, manifests, spec, container };
}

const web = (...lines) =>
  ['services:', '  web:', '    image: web:1', ...lines.map((line) => `    ${line}`), ''].join('\n');

test('short and long forms of ports, mounts and limits give the same keywords', async () => {
  const short = await imported(
    `${web('ports: ["127.0.0.1:80:8080/udp", "::1:81:81", 9000]', 'volumes: ["data:/d:ro", "/srv/a b:/s:z", /cache]', 'mem_limit: 1GB', 'cpus: 1.5', 'restart: on-failure:3')}volumes: { data: }`,
  );
  const long = await imported(
    `${web(
      'ports: [{ host_ip: 127.0.0.1, published: "80", target: 8080, protocol: udp }, { host_ip: "::1", published: 81, target: 81 }, { target: 9000 }]',
      'volumes: [{ type: volume, source: data, target: /d, read_only: true }, { type: bind, source: /srv/a b, target: /s, bind: { selinux: z } }, { type: volume, target: /cache }]',
      'deploy: { resources: { limits: { memory: 1g, cpus: "1.5" } }, restart_policy: { condition: on-failure, max_attempts: 3 } }',
    )}volumes: { data: }`,
  );
  expect(long.container('web')).toEqual(short.container('web'));
  expect(short.container('web')).toMatchObject({
    run_args: [
      '--network=shop_default',
      '--network-alias=web',
      '--publish=127.0.0.1:80:8080/udp',
      '--publish=[::1]:81:81',
      '--publish=9000',
      '--volume=shop_data:/d:ro',
      '--volume=/cache',
    ],
    volume_mounts: ['/srv/a b:/s:z'],
    pg_mem_limit: '1g',
    pg_cpu_quota: '150%',
    restart: 3,
  });
});

test('credentials, and values from outside the file, go to a Secret and never to a Service', async () => {
  const files = {
    'compose.yaml': `${web('env_file: [web.env, { path: absent.env, required: false }]', 'environment: [MODE=prod, "PORT=%{PORT_X:-80}", DB_PASSWORD=hunter1, "URL=db://u:hunter2@db", "X=%OPAQUE", OPAQUE, KEY_FILE=/k, OVER=file]', 'configs: [site]')}configs: { site: { content: "key %OPAQUE" } }`,
    '.env': 'OPAQUE=hunter3',
    'web.env': 'PLAIN=hunter4\nOVER=lost',
  };
  const { spec, container, stderr } = await imported(files);
  expect(container('web').environment.sort()).toEqual(['KEY_FILE=/k', 'MODE=prod', 'OVER=file', 'PORT=80']);
  expect(spec('Secret', 'web-env').data).toEqual({
    DB_PASSWORD: 'hunter1',
    URL: 'db://u:hunter2@db',
    X: 'hunter3',
    OPAQUE: 'hunter3',
    PLAIN: 'hunter4',
  });
  expect(spec('Secret', 'site').data).toEqual({ content: 'key hunter3' });
  expect(JSON.stringify(spec('Service', 'web')) + stderr).not.toContain('hunter');
  expect((await imported(files, '--redact')).stdout).not.toContain('hunter');
});

test.each([
  ['by its name', 'command: serve %DB_PASSWORD'],
  ['through another variable', 'healthcheck: { test: "ping %ARGS" }'],
  ['by its use', 'labels: { a: "%OPAQUE" }'],
])('a variable that is secret %s gets into a Service only if that is asked for', async (_, line) => {
  const files = {
    'compose.yaml': web(line, 'environment: { ROOT_PASSWORD: "%OPAQUE" }'),
    '.env': 'DB_PASSWORD=hunter2\nARGS="-a %DB_PASSWORD"\nOPAQUE=hunter2',
  };
  const refused = await imported(files);
  expect(refused).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/compose.yaml:4: error: .*--inline-secrets/),
  });
  expect(refused.stderr).not.toContain('hunter2');
  expect(JSON.stringify((await imported(files, '--inline-secrets')).container('web'))).toContain('hunter2');
});

test('what has no equivalent is named with its line, on the terminal and in the output', async () => {
  const { stdout, stderr, container } = await imported(`x-base: &base
  platform: linux/arm64
services:
  web:
    <<: *base
    build: { context: ./app, args: [A=1] }
    x-note: passed over
    deploy:
      placement: { constraints: [a] }
    secrets: [key]
  tools: { image: t, profiles: [debug] }
secrets:
  key: { external: true, name: site_key }
volumes:
  spare:
`);
  const lines = (text) =>
    [...text.matchAll(/compose.yaml:(\d+): warning: ([\w.]+)/g)].map(([, line, key]) => `${line} ${key}`);
  expect(lines(stderr)).toEqual([
    '2 services.web.platform',
    '6 services.web.build',
    '9 services.web.deploy.placement',
    '11 services.tools',
    '13 secrets.key',
    '15 volumes.spare',
  ]);
  expect(lines(stdout)).toEqual(lines(stderr));
  expect(stderr).toContain('`docker build -t shop-web app`, with its args');
  expect(stderr).toContain('kedge shop/sec/site-key create');
  expect(container('web').image).toBe('shop-web');
});

test('overrides, extends, include and profiles are merged by the rules of Compose', async () => {
  const { box, container, spec, manifests } = await imported(
    {
      'compose.yaml': `name: My_Shop\ninclude: [db/compose.yaml]\n${web('extends: { file: lib/base.yaml, service: base }', 'environment: [A=main, B=main]', 'command: [one]', 'ports: ["80:80"]', 'cap_add: [A]', 'volumes: ["/old:/data"]', 'depends_on: [db]')}  tools: { image: "%COMPOSE_PROJECT_NAME/t", profiles: [debug], scale: 2 }`,
      'compose.override.yaml': web(
        'environment: { A: over, B: !reset null }',
        'command: [two]',
        'ports: !override ["81:80"]',
        'cap_add: [A, B]',
        'volumes: ["/new:/data"]',
      ),
      'lib/base.yaml': 'services: { base: { environment: { C: base }, volumes: ["./conf:/conf"] } }',
      'db/compose.yaml': 'services: { db: { image: "db:%DB_TAG", volumes: ["./init:/init"] } }',
      'db/.env': 'DB_TAG=16',
    },
    '--profile',
    'debug',
  );
  expect(container('web')).toMatchObject({
    name: 'my_shop-web-1',
    command: 'two',
    environment: ['C=base', 'A=over'],
    volume_mounts: [`${box.path('shop/lib/conf')}:/conf`, '/new:/data'],
  });
  expect(container('web').run_args.slice(2)).toEqual(['--publish=81:80', '--cap-add=A', '--cap-add=B']);
  expect(spec('Service', 'web').parents).toEqual(['db']);
  expect(container('db')).toMatchObject({
    image: 'db:16',
    volume_mounts: [`${box.path('shop/db/init')}:/init`],
  });
  expect(spec('Service', 'tools').resources['container#2']).toMatchObject({
    name: 'my_shop-tools-2',
    image: 'my_shop/t',
  });
  expect(manifests.map(({ metadata }) => metadata.namespace)).toEqual(['my-shop', 'my-shop', 'my-shop']);
});

test('networks stay apart unless a service is on both', async () => {
  const { container, stderr } = await imported(`services:
  a: { image: i, networks: [front] }
  b: { image: i, networks: [front, back] }
  c: { image: i, networks: [back] }
  d: { image: i, networks: [vault] }
  e: { image: i, network_mode: "service:d" }
networks: { front: , back: { internal: true }, vault: { internal: true } }`);
  expect([...'abcde'].map((name) => container(name).run_args[0].slice('--network='.length))).toEqual([
    ...Array(3).fill('shop_front_joined'),
    'shop_vault',
    'container:shop-d-1',
  ]);
  expect(container('d').blocking_pre_start).toContain('create --internal shop_vault');
  expect(stderr).toMatch(/compose.yaml:3: warning: .*reach each other and the outside/);
});

test('a volume that the engine could not make as declared must exist before the start', async () => {
  const { container } = await imported(
    `${web('volumes: ["a:/a", "b:/b"]')}volumes: { a: { external: true }, b: { driver_opts: { type: nfs } } }`,
    '--pool',
    'fast',
  );
  expect(container('web').blocking_pre_start).toMatch(/volume inspect a .*volume inspect shop_b /);
});

test.each([
  ['volume: ["/a:/a"]', 'did you mean "volumes"'],
  ['volumes: ["data:/d"]', 'data is not declared under "volumes"'],
  ['volumes: ["./a:b"]', 'must be absolute'],
  ['ports: ["80:http"]', 'expected [[IP:]HOST_PORT:]PORT'],
  ['ports: [null]', 'expected text'],
  ['ports: { a: 1 }', 'expected a list'],
  ['depends_on: [wab]', 'did you mean "web"'],
  ['extends: web', 'extending itself'],
  ['env_file: absent.env', 'there is no file absent.env'],
  ['user: "%{WHO_X:?say who}"', 'WHO_X is required: say who'],
  [`command: echo "open`, 'never closed'],
  ['cpus: 0.001', 'from 0.01'],
  ['ports: [80]\n    network_mode: container:x', 'publishes no ports'],
  ['mem_limit: lots', 'expected a size'],
  ['stop_grace_period: soon', 'soon'],
  ['healthcheck: { test: [curl] }', 'expected NONE'],
  ['restart: sometimes', 'expected no, always'],
  ['image: twice', 'appears twice'],
])('`%s` is refused with its line', async (line, message) => {
  const { code, stdout, stderr } = await imported(web(line));
  expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
  expect(stderr).toMatch(/^compose.yaml:4: error: /);
  expect(stderr).toContain(message);
});

test.each([
  'command: run --db-password %OUTER',
  'command: [run, --db-password, "%OUTER"]',
  'entrypoint: [run, "--token=%OUTER"]',
  'healthcheck: { test: [CMD, mysqladmin, ping, "-p%OUTER"] }',
  'labels: ["traefik.http.middlewares.a.basicauth.users=%OUTER"]',
  'labels: { app.key: "%OUTER" }',
  'logging: { options: { splunk-token: "%OUTER" } }',
])('an outside value where a credential goes is refused: %s', async (line) => {
  const { code, stdout, stderr } = await imported({ 'compose.yaml': web(line), '.env': "OUTER='%hunter2'" });
  expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
  expect(stderr).toMatch(/^compose.yaml:4: error: .*value of OUTER .*--inline-secrets/);
  expect(stderr).not.toContain('hunter2');
});

/** Each warning as its line and its key within the service. */
const warned = (stderr) =>
  [...stderr.matchAll(/compose.yaml:(\d+): warning: (?:services\.)?([\w.]+)/g)].map(
    ([, line, key]) => `${line} ${key}`,
  );

test('any other outside value in a command, a health check or a label is named', async () => {
  const { code, stderr } = await imported({
    'compose.yaml': web(
      'command: [run, --hook, "%HOOK"]',
      'healthcheck: { test: "ping %PEER" }',
      'labels: ["%MARK", "p=%COMPOSE_PROJECT_NAME"]',
      'ports: ["%OUTER:80"]',
    ),
    '.env': 'HOOK=h\nPEER=p\nMARK=m\nOUTER=81',
  });
  expect(code).toBe(0);
  expect(
    [...stderr.matchAll(/:(\d): warning: .*writes the value of (\w+)/g)].map(
      ([, line, name]) => `${line} ${name}`,
    ),
  ).toEqual(['4 HOOK', '5 PEER', '6 MARK']);
});

test('a credential that is spelt out in a variable or a config goes to a Secret', async () => {
  const environment = {
    A: 'exporter:hunter1@(db:3306)/',
    B: 'root:hunter2@tcp(db:3306)/x',
    C: '{"password":"hunter3"}',
    D: `url 'http://x'\nrails['smtp_password'] = "hunter4"\n`,
    E: 'https://hunter5@sentry.example/1',
    F: 'app:1@sha256:12ab',
  };
  const { stdout, spec, container } = await imported(
    {
      'compose.yaml': `${web(`environment: ${JSON.stringify(environment)}`, 'configs: [c, d, e]')}configs: { c: { content: "password: hunter6\\n" }, d: { file: d.conf }, e: { content: "proxy_pass http://a;" } }`,
      'd.conf': 'port 1\nrequirepass hunter7\n',
    },
    '--redact',
  );
  expect(stdout).not.toContain('hunter');
  expect(Object.keys(spec('Secret', 'web-env').data)).toEqual([...'ABCDE']);
  expect(container('web').environment).toEqual(['F=app:1@sha256:12ab']);
  expect(spec('Config', 'e').data).toEqual({ content: 'proxy_pass http://a;' });
});

test('a credential that is spelt out and stays in the output gets a warning', async () => {
  const { stderr } = await imported(
    `${web('command: [run, --password, other]', 'healthcheck: { test: [CMD, probe, -phunter2] }', 'environment: { ARGS: -xhunter2 }')}  db: { image: i, environment: { ROOT_PASSWORD: hunter2 } }`,
  );
  expect(warned(stderr)).toEqual(['4 web.command', '5 web.healthcheck.test', '6 web.environment.ARGS']);
  expect(stderr).toMatch(/:5: warning: .*repeats the secret in ROOT_PASSWORD/);
  expect(stderr).not.toContain('hunter2');
});

const NETWORKS = `networks:
  front:
  back: { internal: true }
  lan: { driver: macvlan }
  edge: { external: true }
  local: { driver_opts: { com.docker.network.bridge.host_binding_ipv4: 127.0.0.1 } }`;
const published = ({ run_args = [] }) => run_args.flatMap((word) => /^--publish=(.*)/.exec(word)?.[1] ?? []);

test('joining networks leaves each port as narrow as it was', async () => {
  const { container, stderr } = await imported(`services:
  hub: { image: i, networks: [front, back, local, lan] }
  db: { image: i, networks: [back], ports: ["5432:5432"] }
  tv: { image: i, networks: [lan], ports: ["90:90"] }
  admin: { image: i, networks: [local, back], ports: ["81:80", 82/udp, ":83:80", "10.0.0.1:84:80", { target: 85 }] }
  site: { image: i, networks: [front], ports: ["80:80"] }
${NETWORKS}`);
  expect(['db', 'tv', 'admin', 'site'].map((name) => published(container(name)))).toEqual([
    [],
    [],
    ['127.0.0.1:81:80', '127.0.0.1::82/udp', '127.0.0.1:83:80', '10.0.0.1:84:80', '127.0.0.1::85'],
    ['80:80'],
  ]);
  expect(warned(stderr)).toEqual(expect.arrayContaining(['3 db.ports', '4 tv.ports']));
});

test.each(['front, local', 'back, edge'])(
  'a port with no certain address on %s is refused',
  async (networks) => {
    const { stderr } = await imported(
      `${web('ports: ["80:80"]', `networks: [${networks}]`)}  hub: { image: i, networks: [front, back] }\n${NETWORKS}`,
    );
    expect(stderr).toMatch(/compose.yaml:4: error: services.web.ports.0: .*which address/);
  },
);

test('a config or a secret from an executable file stays executable', async () => {
  const { box } = await imported({
    'compose.yaml': `${web('secrets: [{ source: s, mode: 0440 }]', 'configs: [run, text]')}secrets: { s: { file: run.sh } }\nconfigs: { run: { file: run.sh }, text: { file: text } }`,
    'run.sh': 'exit',
    text: 'words',
  });
  chmodSync(box.path('shop/run.sh'), 0o755);
  const output = await box.ok('import', 'compose', box.path('shop'));
  expect(output.match(/(?<=mode )\d+/g)).toEqual(['0550', '0555', '0444']);
});

test('a limit of memory allows as much swap again, unless memswap_limit says otherwise', async () => {
  const { container } = await imported(`services:
  a: { image: i, mem_limit: 1.5GB }
  b: { image: i, deploy: { resources: { limits: { memory: 64m } } }, memswap_limit: 0 }
  c: { image: i, mem_limit: 64m, memswap_limit: 64m }
  d: { image: i, mem_limit: 64m, memswap_limit: -1 }`);
  expect([...'abcd'].map((name) => container(name).pg_vmem_limit)).toEqual(['3g', '128m', '64m', undefined]);
});

test("ports on the host's network are reported in Compose's terms", async () => {
  const { stderr, container } = await imported(
    web('network_mode: host', 'ports: ["80:80"]', 'extra_hosts: ["a:10.0.0.1"]'),
  );
  expect(stderr.trim()).toBe(
    'compose.yaml:5: warning: services.web.ports: left out, as Docker publishes no port with network_mode: host',
  );
  expect(container('web').run_args).toEqual(['--add-host=a:10.0.0.1']);
});

test('braces and fractions of a processor are kept as they are', async () => {
  const { stderr, container } = await imported(
    web('network_mode: none', 'hostname: "h_{name}"', 'working_dir: "/{name}"', 'cpus: 0.125'),
  );
  expect(stderr).toBe('');
  expect(container('web')).toMatchObject({
    run_args: "'--hostname=h_{''name}' '--workdir=/{''name}'",
    pg_cpu_quota: '12.5%',
  });
  expect(container('web')).not.toHaveProperty('hostname');
});

test('what Docker would not run again at boot gets a warning with a remedy', async () => {
  const { stderr } = await imported(`services:
  seed: { image: i, restart: "no" }
  migrate: { image: i }
  once: { image: i, deploy: { restart_policy: { condition: none } } }
  web: { image: i, depends_on: { migrate: { condition: service_completed_successfully } } }`);
  expect(warned(stderr)).toEqual(['2 seed.restart', '3 migrate', '4 once.deploy.restart_policy']);
  expect(stderr).toMatch(/:2: .*at each boot.*`kedge shop\/svc\/seed stop`/);
  expect(stderr).toMatch(/:3: .*at each boot.*`kedge shop\/svc\/migrate delete`/);
});

test('a service that shares a namespace joins the Service of its owner, or is told why not', async () => {
  const { spec, container, stderr } = await imported(`services:
  side: { image: s, restart: always, network_mode: "service:vpn", pid: "service:vpn" }
  vpn: { image: v }
  web: { image: w, depends_on: [side, vpn] }
  late: { image: l, network_mode: "service:vpn", depends_on: [web] }
  brief: { image: b, network_mode: "service:vpn" }`);
  expect(spec('Service', 'side')).toBeUndefined();
  expect(spec('Service', 'vpn').resources['container#2']).toMatchObject({
    name: 'shop-side-1',
    netns: 'container#1',
    pidns: 'container#1',
    optional: true,
  });
  expect(spec('Service', 'web').parents).toEqual(['vpn']);
  expect(container('late').run_args).toEqual(['--network=container:shop-vpn-1']);
  expect(stderr).toMatch(/:5: warning: services.late.network_mode: .*cut off.*vpn does not depend on web/);
  expect(stderr).toMatch(/:6: warning: services.brief.network_mode: .*cut off.*has no "restart"/);
});

test('each secret of a command is named, in an error or, once allowed, in a warning', async () => {
  const files = { 'compose.yaml': web('command: run --pw %ONE --token %TWO'), '.env': 'ONE=x1\nTWO=x2' };
  expect((await imported(files)).stderr.match(/(?<=error: .*value of )\w+/g)).toEqual(['ONE', 'TWO']);
  expect((await imported(files, '--inline-secrets')).stderr).toMatch(/:4: warning: .*value of ONE and TWO/);
});

test('two services that would get one name are refused', async () => {
  const { stderr } = await imported('services:\n  a_b: { image: i }\n  a-b: { image: i }');
  expect(stderr).toMatch(/compose.yaml:3: error: .*would both be the Service a-b/);
});

test('a cfg and a sec take the variables of a .env file as keys', async () => {
  const box = await daemon();
  box.env.PASSED = 'on';
  const file = box.write('app.env', '\ufeff# note\r\nexport A="x y"\r\nB=pa$word\r\nPASSED\r\n');
  const values = (path) =>
    Promise.all(['A', 'B', 'PASSED'].map((key) => box.ok(path, 'decode', '--key', key)));
  await box.ok('sec/db', 'create', '--from-env-file', file);
  await box.ok('cfg/site', 'create');
  await box.ok('cfg/site', 'add', '--from-env-file', file);
  for (const path of ['sec/db', 'cfg/site']) expect(await values(path)).toEqual(['x y', 'pa$word', 'on']);

  const piped = (action, input) => box.launch(['sec/db', action, '--from-env-file', '-'], { input }).ended;
  expect((await piped('add', 'NEW=1\nA=other')).code).toBe(1);
  expect((await piped('change', 'A=1\nA=2')).stderr).toContain('<stdin>:2: error: A is given twice');
  expect(await box.ok('sec/db', 'keys')).toBe('A\nB\nPASSED\n');
  expect((await piped('change', 'B=new')).code).toBe(0);
  expect(await values('sec/db')).toEqual(['x y', 'new', 'on']);
  expect((await box.run('web', 'create', '--from-env-file', file)).code).toBe(2);
});
