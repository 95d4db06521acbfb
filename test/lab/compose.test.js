import { expect } from 'vitest';
import { DOCKER_NEEDS, IMAGE } from '../support/engines.js';
import { lab, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { withDocker } from '../support/pods.js';

const test = testNeeding(...DOCKER_NEEDS, 'iptables', 'flock');

async function host(files) {
  const [node] = (await lab(1)).nodes;
  await (await withDocker(node)).start();
  for (const [name, text] of Object.entries(files)) node.write(`shop/${name}`, text);
  const imported = async (...options) =>
    node.write('stack.yaml', await node.ok('import', 'compose', node.path('shop'), ...options));
  const inside = (name, script) => node.docker('exec', `shop-${name}-1`, 'sh', '-c', script);
  return { node, imported, inside };
}

const STACK = `
x-base: &base
  image: \${IMAGE}
  restart: always
  stop_grace_period: 100ms
services:
  web:
    <<: *base
    user: "1000"
    # It fails unless the store answers by name at the moment of the start.
    command: sh -ec 'wget -qO /tmp/index.html http://the_store:8000/row; name=kept; echo $\${name} >/tmp/braces; exec httpd -f -p 8080 -h /tmp'
    ports: ["127.0.0.1:8088:8080"]
    environment: { TOKEN: "\${TOKEN}", FORMAT: "{name}", GREETING: "it's a \\"test\\"" }
    secrets: [api_key]
    configs: [{ source: motd, target: /etc/motd }]
    volumes: ["./static:/static:ro"]
    depends_on: { the_store: { condition: service_healthy } }
    deploy: { resources: { limits: { memory: 64MB, cpus: "0.5" } } }
  the_store:
    <<: *base
    command: [sh, -c, "until [ -e /data/open ]; do sleep 0.1; done; exec httpd -f -p 8000 -h /data"]
    volumes: ["data:/data"]
    healthcheck: { test: "wget -qO- http://127.0.0.1:8000/row || exit 1", interval: 1s }
volumes: { data: }
secrets: { api_key: { file: ./key.txt } }
configs: { motd: { content: Welcome } }
`;

test('an imported stack runs on the data that Compose left, and its services find each other by name', async () => {
  const { node, imported, inside } = await host({
    'compose.yaml': STACK,
    '.env': `IMAGE=${IMAGE}\nTOKEN='t0p $ecret'\n`,
    'key.txt': 'k3y\n',
    'static/logo': 'logo\n',
  });
  const asCompose = ['--name', 'shop-the_store-1', '--network', 'none', '-v', 'shop_data:/data'];
  await node.docker('run', ...asCompose, IMAGE, 'sh', '-c', 'echo old row >/data/row');
  const manifests = await imported();
  await node.ok('apply', '-f', manifests);
  await node.reaches('the-store', 'StartFailed', 'shop');
  expect((await node.instance('the-store', 'shop')).failure.message).toContain('shop-the_store-1 exists');

  await node.docker('rm', 'shop-the_store-1');
  await node.reaches('the-store', 'NotReady', 'shop');
  expect(await node.docker('ps', '-a', '--format', '{{.Names}}')).toBe('shop-the_store-1');
  await inside('the_store', 'touch /data/open');
  await node.reaches('web', 'ready', 'shop');

  expect(await until(() => node.sh('busybox wget -qO- http://127.0.0.1:8088/'))).toBe('old row\n');
  expect(await node.docker('port', 'shop-web-1')).toBe('8080/tcp -> 127.0.0.1:8088');
  expect(await inside('the_store', 'wget -qO- http://web:8080/braces')).toBe('kept');
  expect(await inside('web', 'echo "$TOKEN|$FORMAT|$GREETING"')).toBe(`t0p $ecret|{name}|it's a "test"`);
  expect(await inside('web', 'cat /run/secrets/api_key /static/logo /etc/motd')).toBe('k3y\nlogo\nWelcome');
  const limits = '{{.HostConfig.Memory}} {{.HostConfig.MemorySwap}} {{.HostConfig.CpuQuota}}';
  expect(await node.docker('inspect', '-f', limits, 'shop-web-1')).toBe(
    `${64 * 2 ** 20} ${128 * 2 ** 20} 50000`,
  );

  // The copy for Git keeps the stored values, and a changed one reaches the container.
  await node.ok('apply', '--wait', '-f', await imported('--redact'));
  await node.ok('shop/sec/api-key', 'change', '--key', 'content', '--value', 'new');
  await until(async () => (await inside('web', 'cat /run/secrets/api_key')) === 'new');
  expect(await inside('web', 'echo "$TOKEN"')).toBe('t0p $ecret');

  for (const name of ['web', 'the-store']) await node.ok(`shop/svc/${name}`, 'purge', '--wait');
  expect(await node.docker('run', '--rm', ...asCompose, IMAGE, 'cat', '/data/row')).toBe('old row');
});

test('a job ends before its dependent starts, on a Volume of a pool and on an external network', async () => {
  const { node, imported, inside } = await host({
    'compose.yaml': `
services:
  migrate: { image: "${IMAGE}", command: "sh -c 'echo ran >>/data/log'", volumes: ["data:/data"] }
  app:
    image: ${IMAGE}
    command: sh -c 'cp /data/log /tmp/index.html && exec httpd -f -h /tmp'
    stop_grace_period: 100ms
    volumes: ["data:/data:ro"]
    networks: { default: , edge: { aliases: [storefront] } }
    depends_on: { migrate: { condition: service_completed_successfully } }
volumes: { data: }
networks: { edge: { external: true } }
`,
  });
  await node.docker('network', 'create', 'edge');
  const pool = { type: 'directory', path: node.path('pool') };
  await node.apply({ apiVersion: 'kedge/v1', kind: 'Pool', metadata: { name: 'local' }, spec: pool });
  await node.ok('apply', '--wait', '-f', await imported('--pool', 'local'));
  await node.ok('shop/svc/app', 'restart', '--wait');
  const visit = ['run', '--rm', '--network', 'edge', IMAGE, 'wget', '-qO-', 'http://storefront/'];
  expect(await until(() => node.docker(...visit))).toBe('ran');
  expect(await inside('app', 'touch /data/x 2>/dev/null || echo refused')).toBe('refused');
  expect(await node.docker('volume', 'ls', '-q')).toBe('');

  // The remedy for a job that must not run again leaves its dependent able to start, on the same data.
  await node.ok('shop/svc/migrate', 'delete', '--wait');
  await node.ok('shop/svc/app', 'stop', '--wait');
  await node.ok('shop/svc/app', 'start', '--wait');
  expect(await until(() => node.docker(...visit))).toBe('ran');
});

test('a service that shares a network has it again after its owner restarts', async () => {
  const { node, imported, inside } = await host({
    'compose.yaml': `
x-base: &base { image: "${IMAGE}", stop_grace_period: 100ms }
services:
  vpn: { <<: *base, restart: always, hostname: "h_{name}", command: "sh -c 'hostname >/tmp/index.html; exec httpd -f -h /tmp'" }
  side: { <<: *base, restart: always, network_mode: "service:vpn", command: sleep 999 }
  # Its failure must leave the others running.
  broken: { <<: *base, restart: "on-failure:1", network_mode: "service:vpn", command: "false" }
`,
  });
  await node.ok('apply', '-f', await imported());
  const visit = () => until(() => inside('side', 'wget -qO- http://127.0.0.1/'));
  expect(await visit()).toBe('h_{name}');
  await until(async () => (await node.instance('vpn', 'shop')).avail === 'up');
  await node.docker('kill', 'shop-vpn-1');
  expect(await visit()).toBe('h_{name}');
});
