import { expect, test } from 'vitest';
import { Connection } from '../../src/host/containers/connection.js';
import { Engine } from '../../src/host/containers/engine.js';
import { dockerStandIn, RELEASES } from '../support/docker-stand-in.js';

const MAC = '02:00:00:00:00:01';
const { signal } = new AbortController();

async function engineOf(release) {
  const docker = await dockerStandIn(release);
  const address = { kind: 'docker', socket: docker.socket };
  const engine = new Engine(new Connection(address, String, async () => false));
  /** Gives the warnings. */
  const create = async (host = {}, more = { MacAddress: MAC }) =>
    (await engine.create('web', { HostConfig: { NetworkMode: 'back', ...host }, ...more }, signal)).Warnings;
  return { docker, engine, create };
}

test.each(Object.keys(RELEASES))('%s is asked, and understood, in its own terms', async (name) => {
  const { docker, engine, create } = await engineOf(RELEASES[name]);
  const NetworkingConfig = { EndpointsConfig: { back: { Aliases: ['db'] } } };
  expect(await create({}, { MacAddress: MAC, NetworkingConfig })).toEqual([]);
  expect(await create({ NetworkMode: 'default' })).toEqual([]);
  await create({ Mounts: [{ Type: 'volume', Target: '/v', TmpfsOptions: { SizeBytes: 1 } }] });
  const made = { version: RELEASES[name].newest, mac: MAC };
  expect(docker.created).toMatchObject([{ ...made, endpoint: { Aliases: ['db'] } }, made, made]);
  await expect(engine.pull({ repository: 'a', tag: '1', report() {} }, signal)).rejects.toThrow('no space');
  expect(docker.paths.filter((path) => !path.startsWith('/v1.'))).toEqual(['/_ping']);
});

test('an engine that is replaced under the daemon is asked anew', async () => {
  const { docker, engine, create } = await engineOf(RELEASES['Docker 20.10']);
  for (const name of ['Docker 20.10', 'Docker 29.0', 'Docker 20.10']) {
    docker.release = RELEASES[name];
    expect(await create()).toEqual([]);
  }
  // This one still serves the version that was agreed on.
  docker.release = RELEASES['Docker 29.7'];
  expect(await engine.inspect('web', signal)).toBeUndefined();
  await create();
  expect(docker.created).toMatchObject([41, 52, 41, 55].map((version) => ({ version, mac: MAC })));
});

test('a later engine is held to the newest known version for as long as it serves that', async () => {
  const { docker, create } = await engineOf({ oldest: 44, newest: 100 });
  expect(await create()).toEqual([]);
  docker.release = { oldest: 60, newest: 100 };
  expect(await create()).toEqual([expect.stringMatching(/no API older than 1\.60.*up to 1\.55/)]);
  expect(docker.created.map(({ version }) => version)).toEqual([55, 60]);
});

test('a flag that the engine will ignore is named', async () => {
  const { docker, create } = await engineOf(RELEASES['Docker 29.0']);
  expect(await create({ NetworkMode: 'none' })).toEqual([expect.stringContaining('--mac-address')]);
  expect(docker.created[0].endpoint).toBeUndefined();
  docker.release = RELEASES['Docker 19.03'];
  expect(await create({ CgroupnsMode: 'private' })).toEqual([expect.stringContaining('--cgroupns')]);
});
