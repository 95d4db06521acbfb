import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { commitWholeLog } from '../../src/store/etcd/wal.js';
import { openEtcdStore } from '../support/etcd.js';
import { freePort, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { launch } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

const test = testNeeding('etcd');
const freeUrl = async () => `http://127.0.0.1:${await freePort()}`;

async function startMember(name, data, peers, flags = []) {
  const url = await freeUrl();
  const cluster = Object.entries(peers).map((member) => member.join('='));
  const etcd = launch([
    ...['etcd', '--name', name, '--data-dir', data, '--initial-cluster', cluster.join(), ...flags],
    ...['--listen-client-urls', url, '--advertise-client-urls', url],
    ...['--listen-peer-urls', peers[name], '--initial-advertise-peer-urls', peers[name]],
  ]);
  const kill = () => etcd.child.kill('SIGKILL') && etcd.ended;
  onTestFinished(kill);
  return { store: openEtcdStore(url), kill };
}

/** The data of one of two members that were killed right after a write was acknowledged. */
async function survivorOfWrite() {
  const folder = scratchFolder();
  const peers = { a: await freeUrl(), b: await freeUrl() };
  const [a, b] = await Promise.all(['a', 'b'].map((name) => startMember(name, join(folder, name), peers)));
  await until(() => a.store.revision());
  for (const value of ['first', 'x'.repeat(100_000), 'last'])
    await a.store.transact({ preconditions: [], operations: [{ key: '/k', value }] });
  await Promise.all([a.kill(), b.kill()]);
  const copy = (name) =>
    cpSync(join(folder, 'b'), join(folder, name), { recursive: true }) ?? join(folder, name);
  const valueAlone = async (data) => {
    const { store, kill } = await startMember('b', data, peers, ['--force-new-cluster']);
    const { value } = await until(() => store.get('/k'));
    await kill();
    return value;
  };
  return { copy, valueAlone };
}

/** Changes the log, given where its records end. */
function alterLog(data, alter) {
  const folder = join(data, 'member/wal');
  const file = join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.wal')),
  );
  const bytes = readFileSync(file);
  alter(bytes, Math.ceil((bytes.findLastIndex((byte) => byte !== 0) + 1) / 8) * 8);
  writeFileSync(file, bytes);
  return data;
}

test('a member that goes on alone keeps a write that it has logged and not yet noted as committed', async () => {
  const { copy, valueAlone } = await survivorOfWrite();
  const marked = copy('marked');
  expect([commitWholeLog(marked), commitWholeLog(marked)]).toEqual([
    expect.toSatisfy((count) => count > 0),
    0,
  ]);
  expect(await valueAlone(marked)).toBe('last');

  const torn = alterLog(copy('torn'), (bytes, end) => {
    bytes.writeUInt32LE(4000, end);
    bytes.fill(7, end + 8, end + 1000);
  });
  commitWholeLog(torn);
  expect(await valueAlone(torn)).toBe('last');

  const damaged = alterLog(copy('damaged'), (bytes, end) => bytes.fill(7, end - 50_000, end - 49_990));
  expect(() => commitWholeLog(damaged)).toThrow(/is damaged at byte/);
});
