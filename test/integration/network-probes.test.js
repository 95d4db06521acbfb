import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { HealthImplementation } from 'grpc-health-check';
import { expect, onTestFinished, test } from 'vitest';
import { AppFence } from '../../src/cluster/fencing/app-fence.js';
import { Processes } from '../../src/host/process/processes.js';
import { parseAddress } from '../../src/probes/address.js';
import { probeAddress } from '../../src/probes/network.js';
import { freePort } from '../support/fixtures.js';
import { scratchFolder } from '../support/scratch.js';

const { signal } = new AbortController();
const probe = (text, options) => probeAddress(parseAddress(text), { timeoutMs: 30_000, ...options }, signal);
const PASSED = { outcome: 'passed' };

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `127.0.0.1:${server.address().port}`;
}

test('HTTP and TCP', async () => {
  const at = await listening(
    createServer(({ url, headers }, response) => {
      if (url === '/moved') response.writeHead(302, { location: '/echo' }).end();
      if (url === '/echo') response.writeHead(400).end(`${headers.host} ${headers.authorization}`);
      if (url === '/endless') response.writeHead(500).write('x'.repeat(1e6));
      if (url === '/hinted') {
        response.writeEarlyHints({ link: '</a.css>; rel=preload; as=style' });
        response.writeHead(503).write('zu ');
        response.end('spät');
      }
      if (url === '/garbled') response.socket.end('SSH-2.0');
      if (url === '/stream') response.write('x');
    }),
  );
  for (const address of [`http://${at}/moved`, `http://${at}/stream`, `tcp://${at}`])
    expect(await probe(address)).toEqual(PASSED);
  expect(await probe(`http://a:b@${at}/echo`, { hostName: 'site.test' })).toEqual({
    outcome: 'failed',
    what: 'answered 400',
    output: 'site.test Basic YTpi',
  });
  expect(await probe(`http://${at}/hinted`)).toMatchObject({ what: 'answered 503', output: 'zu spät' });
  expect((await probe(`http://${at}/garbled`)).what).toBe('gave an answer that is not HTTP/1');
  expect((await probe(`http://${at}/endless`)).output.length).toBeLessThanOrEqual(16_384);
  expect((await probe(`http://${at}/hung`, { timeoutMs: 50 })).what).toBe('timed out after 50ms');
  for (const scheme of ['http', 'https', 'tcp'])
    expect((await probe(`${scheme}://127.0.0.1:${await freePort()}`)).what).toBe('refused the connection');
});

test('HTTPS takes any certificate, and names the host', async () => {
  const cwd = scratchFolder();
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=other -keyout key -out cert';
  execFileSync('openssl', request.split(' '), { cwd, stdio: 'ignore' });
  const pair = { key: readFileSync(`${cwd}/key`), cert: readFileSync(`${cwd}/cert`) };
  const at = await listening(
    createTlsServer(pair, ({ socket }, response) =>
      response.writeHead(socket.servername === 'site.test' ? 200 : 421).end(),
    ),
  );
  expect(await probe(`https://${at}`, { hostName: 'site.test' })).toEqual(PASSED);
  expect((await probe(`https://${at}`)).what).toBe('answered 421');
});

test('gRPC', async () => {
  const server = new Server();
  new HealthImplementation({ '': 'SERVING', shop: 'NOT_SERVING' }).addToServer(server);
  const port = await new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', ServerCredentials.createInsecure(), (_, bound) => resolve(bound)),
  );
  onTestFinished(() => server.forceShutdown());
  expect(await probe(`grpc://127.0.0.1:${port}`)).toEqual(PASSED);
  expect((await probe(`grpc://localhost:${port}/shop`)).what).toBe('answered NOT_SERVING');
  expect((await probe(`grpc://127.0.0.1:${port}/absent`)).what).toBe('failed with NOT_FOUND');
  expect((await probe(`grpc://127.0.0.1:${await freePort()}`)).what).toBe('failed with UNAVAILABLE');
});

test("a stall of the prober is not the app's failure", async () => {
  const script = `require('http').createServer((_, answer) => answer.end())
    .listen(0, '127.0.0.1', function () { console.log(String(this.address().port)); })`;
  const child = spawn(process.execPath, ['-e', script]);
  onTestFinished(() => child.kill());
  const port = Number(await once(child.stdout, 'data'));
  const result = probe(`http://127.0.0.1:${port}`, { timeoutMs: 1500 });
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1600);
  expect(await result).toEqual(PASSED);
});

test('a fence takes only a refused connection as proof that an app is down', async () => {
  const folder = scratchFolder();
  const vault = { seal: (text) => text, unseal: (text) => text };
  const fence = new AppFence({ var: folder, run: folder, runtime: folder }, vault, new Processes(folder));
  const server = createServer((_, response) => response.writeHead(500).end());
  const port = Number((await listening(server)).split(':')[1]);
  const app = {
    name: folder,
    cgroup: 'app',
    startId: '1',
    mayHaveEscaped: true,
    isDetached: true,
    log: `${folder}/log`,
  };
  fence.keep(app.name, { check: { host: '127.0.0.1', port }, patienceMs: 0 });
  onTestFinished(() => fence.forget(app.name));
  await expect(fence.takeDown(app, 1000, signal)).rejects.toThrow('check still says up');
  await once(server.close(), 'close');
  await expect(fence.takeDown(app, 1000, signal)).resolves.toBeUndefined();
});
