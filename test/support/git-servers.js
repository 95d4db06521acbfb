import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { userInfo } from 'node:os';
import { onTestFinished } from 'vitest';
import { freePort } from './fixtures.js';
import { launch, succeed } from './sandbox.js';
import { until } from './until.js';

async function runBackend(box, request, response) {
  const { pathname, search } = new URL(request.url, 'http://localhost');
  const env = {
    ...box.env,
    GIT_PROJECT_ROOT: box.folder,
    GIT_HTTP_EXPORT_ALL: '1',
    PATH_INFO: pathname,
    QUERY_STRING: search.slice(1),
    REQUEST_METHOD: request.method,
    CONTENT_TYPE: request.headers['content-type'],
    HTTP_CONTENT_ENCODING: request.headers['content-encoding'],
    GIT_PROTOCOL: request.headers['git-protocol'],
  };
  const backend = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'ignore'] });
  request.pipe(backend.stdin.on('error', () => {}));
  const output = Buffer.concat(await backend.stdout.toArray());
  const end = output.indexOf('\r\n\r\n');
  const lines = output.subarray(0, end).toString().split('\r\n');
  const { Status = '200', ...headers } = Object.fromEntries(lines.map((line) => line.split(': ')));
  response.writeHead(Number.parseInt(Status, 10), headers).end(output.subarray(end + 4));
}

/** Serves a sandbox's repositories with Git's own CGI program. While `isSilent`, requests get no answer. */
export async function serveHttp(box, { login, tls } = {}) {
  const served = { isSilent: false, unanswered: 0 };
  const handle = (request, response) => {
    const isAllowed =
      !login || request.headers.authorization === `Basic ${Buffer.from(login).toString('base64')}`;
    if (served.isSilent) served.unanswered += 1;
    else if (isAllowed) void runBackend(box, request, response);
    else response.writeHead(401, { 'www-authenticate': 'Basic realm="git"' }).end();
  };
  const server = (tls ? createHttpsServer(tls, handle) : createHttpServer(handle)).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(served, { url: `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}` });
}

export async function sshKey(box, name) {
  await succeed(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-C', 'test', '-f', box.path(name)]);
  return { path: box.path(name), secret: box.read(name), public: box.read(`${name}.pub`).trim() };
}

/** OpenSSH's server on loopback, which lets one key in. It ends with the sandbox. */
export async function serveSsh(box) {
  const [host, user, port] = [await sshKey(box, 'host-key'), await sshKey(box, 'user-key'), await freePort()];
  const settings = [
    `ListenAddress 127.0.0.1:${port}`,
    `HostKey ${host.path}`,
    `AuthorizedKeysFile ${user.path}.pub`,
    'PidFile none',
    'StrictModes no',
    'PasswordAuthentication no',
    'UsePAM no',
  ];
  // sshd insists on this folder, so it gets a /run of its own.
  mkdirSync(box.path('run/sshd'), { recursive: true, mode: 0o755 });
  const command = `mount --bind ${box.path('run')} /run && exec /usr/sbin/sshd -D -e -f ${box.write('sshd.conf', settings.join('\n'))}`;
  const sshd = launch(['unshare', '--mount', 'sh', '-c', command], { env: box.env });
  onTestFinished(async () => {
    sshd.child.kill();
    await once(sshd.child, 'exit');
  });
  await until(() => sshd.stderr.includes('Server listening'));
  return {
    url: `ssh://${userInfo().username}@127.0.0.1:${port}`,
    user,
    address: `[127.0.0.1]:${port}`,
    hostKey: host.public,
  };
}
