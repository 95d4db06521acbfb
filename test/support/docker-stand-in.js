import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { scratchFolder } from './scratch.js';

// How Docker's releases differ in the calls that Kedge makes, as read in moby's source and its API's history.
// It runs no container. Versions are the numbers after "1.".

export const RELEASES = {
  'Docker 19.03': { oldest: 12, newest: 40 },
  'Docker 20.10': { oldest: 12, newest: 41 },
  'Docker 25.0': { oldest: 24, newest: 44 },
  'Docker 28.5': { oldest: 24, newest: 51 },
  'Docker 29.0': { oldest: 44, newest: 52 },
  'Docker 29.7': { oldest: 40, newest: 55 },
};

function create({ MacAddress, HostConfig, NetworkingConfig }, version, created) {
  const { NetworkMode, Mounts = [] } = HostConfig;
  const misfit = Mounts.find(({ Type, TmpfsOptions }) => TmpfsOptions && Type !== 'tmpfs');
  if (version >= 42 && misfit) return [400, { message: `no TmpfsOptions on a ${misfit.Type}` }];
  const endpoint = NetworkingConfig?.EndpointsConfig[NetworkMode];
  const mac = (version >= 44 && endpoint?.MacAddress) || (version < 52 && MacAddress) || undefined;
  created.push({ version, mac, endpoint });
  const Warnings = version >= 44 && version < 52 && MacAddress ? ['MacAddress is deprecated'] : [];
  return [201, { Id: 'id', Warnings }];
}

/** Set `release` to upgrade it. `created` has what it made of each creation, and `paths` every request. */
export async function dockerStandIn(release) {
  const docker = { release, socket: join(scratchFolder(), 'docker.sock'), created: [], paths: [] };
  function answer(url, body) {
    const { oldest, newest } = docker.release;
    const [, asked = newest, path] = /^(?:\/v1\.(\d+))?([^?]*)/.exec(url);
    const version = Number(asked);
    if (version < oldest || version > newest) return [400, { message: `version 1.${version} is not served` }];
    if (path === '/_ping') return [200, 'OK'];
    if (path === '/version') return [200, { ApiVersion: `1.${newest}`, MinAPIVersion: `1.${oldest}` }];
    if (path === '/info') return [200, { LoggingDriver: 'json-file' }];
    if (path === '/containers/create') return create(JSON.parse(body), version, docker.created);
    // From 1.48 on, an engine may leave the field `error` out.
    if (path === '/images/create')
      return [200, { errorDetail: { message: 'no space' }, ...(version < 48 && { error: 'no space' }) }];
    return [404, { message: 'no such thing' }];
  }
  const server = createServer(async (request, response) => {
    docker.paths.push(request.url.split('?')[0]);
    const [status, body] = answer(request.url, await text(request));
    response.writeHead(status, { 'Api-Version': `1.${docker.release.newest}` });
    response.end(typeof body === 'string' ? body : JSON.stringify(body));
  });
  await once(server.listen(docker.socket), 'listening');
  onTestFinished(() => once(server.close(), 'close'));
  return docker;
}
