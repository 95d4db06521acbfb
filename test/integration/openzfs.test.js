import { beforeEach, describe, expect, test, vi } from 'vitest';
import { syncZfs } from '../../src/drivers/sync/zfs.js';
import { Link } from '../../src/drivers/sync-link.js';
import { fsZfs } from '../../src/drivers/zfs/filesystem.js';
import { OpenZfs } from '../support/openzfs-simulator.js';
import { scratchFolder } from '../support/scratch.js';
import { receiveAsFirstRelease, sendAsFirstRelease } from '../support/zfs-first-release.js';

// The real drivers, on a stand-in for OpenZFS. The nodes `a` and `b` each have a pool of their name.

let zfs;
let memos;
let kept;
vi.mock('../../src/host/process/piped.js', () => ({ withPiped: (call, _, work) => zfs.piped(call, work) }));
vi.mock('../../src/host/system/tools.js', async (real) => ({
  ...(await real()),
  requireTool: (tool) => tool,
}));
vi.mock('../../src/host/system/mounts.js', async (real) => ({
  ...(await real()),
  readMounts: async () => zfs.mounts,
}));
vi.mock('../../src/drivers/contents/furnish.js', () => ({ furnish: async () => {} }));

const KEY = 'file:///etc/db.key';
const ENCRYPTED = `-o encryption=on -o keyformat=passphrase -o keylocation=${KEY}`;
const { signal } = new AbortController();
const object = { namespace: 'root', kind: 'svc', name: 'db' };

beforeEach(() => {
  vi.useFakeTimers({ toFake: ['Date'] });
  [zfs, memos, kept] = [new OpenZfs(), {}, []];
  for (const node of ['a', 'b']) zfs.addPool(node, { keys: { [KEY]: 'secret' } });
  return () => vi.useRealTimers();
});

function resourceOn(node, values) {
  const src = `${node}/db`;
  const all = { src, dst: src, recursive: true, intermediary: true, ...values };
  return { object, rid: 'sync#1', signal, shutdown: signal, values: all };
}

/** Gives the streams that arrived. `old` names the node that runs the first release, or `both`. */
async function sync(from, to, { old, isFull = false, dst = `${to}/db`, src = `${from}/db` } = {}) {
  // Snapshots are named by the time.
  vi.setSystemTime(Date.now() + 1000);
  zfs.received = [];
  const [link, far] = Link.pair();
  const isOld = (node) => old === node || old === 'both';
  const received = isOld(to)
    ? receiveAsFirstRelease(far, dst)
    : syncZfs.replication.receive(resourceOn(to, { dst }), {
        link: far,
        kept: async (name) => kept.push(name),
      });
  received.catch((error) => link.close(error));
  const memo = { get: () => memos[from], set: async (next) => Object.assign(memos, { [from]: next }) };
  async function toEach(work) {
    await work(link, to);
    await received;
    return [to];
  }
  try {
    if (isOld(from)) await toEach(() => sendAsFirstRelease(link, src, `kedge-sync-${Date.now()}_${from}`));
    else
      await syncZfs.replication.send(resourceOn(from, { src }), {
        node: from,
        isFull,
        targets: [to],
        memo,
        toEach,
      });
  } finally {
    far.close();
    await received.catch(() => {});
  }
  return zfs.received;
}

async function warningsOn(from, to) {
  const record = { source: `${from}/db`, copies: { [to]: Date.now() }, faults: {}, memo: memos[from] };
  const { status, log } = await syncZfs.status({ ...resourceOn(from), sync: { record, targets: [to] } });
  expect(status).toBe(log.length > 0 ? 'warn' : 'up');
  return log.map(({ message }) => message);
}

function filesystemOn(node, mkfs = '') {
  let memo;
  const values = { dev: `${node}/db`, mnt: scratchFolder(), mkfs_opt: mkfs.split(' ').filter(Boolean) };
  const set = (next) => {
    memo = next;
  };
  return { object, values, signal, shutdown: signal, log() {}, memo: { get: () => memo, set } };
}

/** Starts the filesystem and stops it again. Gives what was mounted. */
async function visit(node) {
  await fsZfs.start(filesystemOn(node));
  return zfs.mounts.splice(0).map(({ source }) => source);
}

async function provision(node, mkfs) {
  await fsZfs.provision(filesystemOn(node, mkfs));
  zfs.write(`${node}/db`, 'one', 'first');
}

const isWhole = (streams) => streams.some((one) => one.isWhole);
const rootOf = (name) => zfs.open(name).key?.root.name;

describe('large blocks', () => {
  beforeEach(() => provision('a', '-o recordsize=1M'));

  test('a service moves there and back on increments', async () => {
    await sync('a', 'b');
    for (const [from, to] of ['ba', 'ab', 'ba']) {
      zfs.write(`${from}/db`, 'one', `by ${from} at ${Date.now()}`);
      expect(await sync(from, to)).toEqual([{ isWhole: false, isRaw: false, isLarge: true }]);
      expect(zfs.read(`${to}/db`)).toEqual(zfs.read(`${from}/db`));
    }
    expect(kept).toEqual([]);
  });

  test.each([
    ['no large block of its own', []],
    ['a large block of its own, with which -L would empty the files that were split', ['two']],
  ])('a copy of the first release goes on, and goes back whole once, with %s', async (_, files) => {
    await sync('a', 'b', { old: 'both' });
    zfs.write('a/db', 'one', 'second');
    expect(isWhole(await sync('a', 'b'))).toBe(false);
    for (const file of ['one', ...files]) zfs.write('b/db', file, 'third');
    expect(isWhole(await sync('b', 'a'))).toBe(true);
    expect(zfs.read('a/db')).toEqual(zfs.read('b/db'));
    for (const [from, to] of ['ab', 'ba']) {
      zfs.write(`${from}/db`, from, 'fourth');
      expect(isWhole(await sync(from, to))).toBe(false);
    }
    expect([zfs.read('a/db'), kept]).toEqual([zfs.read('b/db'), []]);
  });

  test('a copy stops counting as exact once the first release has sent to it', async () => {
    zfs.sh('set recordsize=128K a/db');
    Object.assign(zfs.open('a/db'), { files: {}, hasLarge: false });
    await sync('a', 'b');
    zfs.sh('set recordsize=1M a/db');
    zfs.write('a/db', 'one', 'large');
    await sync('a', 'b', { old: 'a' });
    await sync('a', 'b');
    zfs.sh('set recordsize=1M b/db');
    for (const file of ['one', 'two']) zfs.write('b/db', file, 'changed');
    await sync('b', 'a');
    expect(zfs.read('a/db')).toEqual({ one: 'changed', two: 'changed' });
  });

  test('before 2.4.1, a copy that never got a large block goes back whole', async () => {
    zfs.pools.b.isBefore241 = true;
    zfs.open('a/db').files = {};
    await sync('a', 'b');
    expect(isWhole(await sync('b', 'a'))).toBe(true);
  });

  test('a pool without the feature, and a receiver of the first release, get none', async () => {
    zfs.pools.b.disabled = ['large_blocks'];
    expect(await sync('a', 'b')).toMatchObject([{ isLarge: false }]);
    expect(await sync('a', 'b', { old: 'b' })).toMatchObject([{ isWhole: false, isLarge: false }]);
    await sync('a', 'b', { old: 'b', dst: 'b/other' });
    expect(zfs.open('b/other').files.one.block).toBe('split');
  });

  test('a sender of the first release that cannot go back is told to upgrade', async () => {
    await sync('a', 'b');
    await expect(sync('b', 'a', { old: 'b' })).rejects.toThrow(
      /a\/db has large blocks.*upgrade Kedge on the sender/,
    );
  });
});

describe('encryption', () => {
  beforeEach(async () => {
    await provision('a', ENCRYPTED);
    zfs.sh('create a/db/log');
  });

  test('data travels raw, needs no key to arrive, and is unlocked by a start', async () => {
    await fsZfs.provision(filesystemOn('b', ENCRYPTED));
    zfs.sh('unload-key b/db');
    const streams = [...(await sync('a', 'b')), ...(await sync('a', 'b'))];
    expect(streams.map(({ isRaw }) => isRaw)).toEqual([true, true, true, true]);
    expect([zfs.isLocked(zfs.open('b/db')), await warningsOn('a', 'b')]).toEqual([true, []]);
    expect(await visit('b')).toEqual(['b/db', 'b/db/log']);
    zfs.write('b/db/log', 'wal', 'second');
    zfs.sh('unload-key a/db');
    expect(await sync('b', 'a')).toMatchObject(Array(2).fill({ isWhole: false, isRaw: true }));
    expect([zfs.read('a/db/log'), kept]).toEqual([{ wal: 'second' }, []]);
  });

  test.each([
    [undefined, /Failed to open key material/],
    ['another', /Incorrect key/],
  ])('a copy whose key is %s is warned of, and does not start', async (secret, cause) => {
    zfs.pools.b.keys[KEY] = secret;
    await sync('a', 'b');
    expect((await warningsOn('a', 'b'))[0]).toMatch(/^b cannot load the key for its copy of a\/db,/);
    await expect(visit('b')).rejects.toThrow(cause);
    zfs.pools.b.keys[KEY] = 'secret';
    await sync('a', 'b');
    expect(await warningsOn('a', 'b')).toEqual([]);
  });

  test('a key that is typed is never waited for, and a receiver keeps its own key location', async () => {
    zfs.sh('set keylocation=prompt a/db');
    await sync('a', 'b');
    await expect(visit('b')).rejects.toThrow(/the key of b\/db is not loaded.*zfs load-key b\/db/);
    zfs.pools.b.keys['file:///mine'] = 'secret';
    for (const name of ['b/db', 'b/db/log']) zfs.sh(`set keylocation=file:///mine ${name}`);
    await sync('a', 'b', { isFull: true });
    expect(await visit('b')).toEqual(['b/db', 'b/db/log']);
  });

  test('what diverged under a key that is not loaded is kept, and not mounted or sent on', async () => {
    await sync('a', 'b');
    for (const name of ['a/db', 'a/db/log']) zfs.write(name, 'unsent', name);
    zfs.sh('unload-key a/db');
    await visit('b');
    expect(isWhole(await sync('b', 'a'))).toBe(false);
    expect(kept.map((name) => zfs.read(name).unsent)).toEqual(['a/db', 'a/db/log']);
    await sync('b', 'a');
    expect(kept.map((name) => zfs.read(name).unsent)).toEqual(['a/db', 'a/db/log']);
    expect(await visit('a')).toEqual(['a/db', 'a/db/log']);
    expect(await sync('a', 'b')).toHaveLength(2);
  });

  test('a full sync replaces a dataset whose child cannot leave its key, and a removed child is kept', async () => {
    await sync('a', 'b');
    zfs.sh('create a/db/local');
    zfs.write('a/db/local', 'only', 'here');
    await visit('b');
    await sync('b', 'a', { isFull: true });
    expect(await visit('a')).toEqual(['a/db', 'a/db/log']);
    expect(zfs.read(`${kept[0]}/local`)).toEqual({ only: 'here' });
    zfs.sh('destroy -r b/db/log');
    await sync('b', 'a');
    expect([kept.length, await visit('a')]).toEqual([2, ['a/db']]);
  });

  test('a plaintext copy of the first release goes on with a warning, until a full sync encrypts it', async () => {
    await sync('a', 'b', { old: 'both' });
    expect(await sync('a', 'b')).toMatchObject(Array(2).fill({ isWhole: false, isRaw: false }));
    expect((await warningsOn('a', 'b'))[0]).toMatch(
      /a\/db is encrypted, and its copy on b is not.*sync full/,
    );
    await sync('a', 'b', { isFull: true });
    expect([rootOf('b/db'), rootOf('b/db/log'), await warningsOn('a', 'b')]).toEqual([
      'b/db',
      'b/db/log',
      [],
    ]);
    expect(zfs.datasets.filter(({ name, key }) => name.startsWith('b/') && !key)).toEqual([]);
  });

  test('a plaintext copy sends back into the encrypted dataset, and never replaces it', async () => {
    await sync('a', 'b', { old: 'both' });
    zfs.sh('unload-key a/db');
    zfs.sh('create b/db/new');
    zfs.write('b/db', 'one', 'second');
    await sync('b', 'a');
    expect([zfs.read('a/db'), rootOf('a/db/new')]).toEqual([{ one: 'second' }, 'a/db']);
    await expect(sync('b', 'a', { isFull: true })).rejects.toThrow(
      /a\/db is encrypted, and what would replace it/,
    );
    expect(rootOf('a/db')).toBe('a/db');
  });

  test("a copy in an encrypted parent takes that one's key, and is never sent raw increments", async () => {
    zfs.pools.b.keys[KEY] = 'its own';
    zfs.sh(`create ${ENCRYPTED} b/safe`);
    await sync('a', 'b', { dst: 'b/safe/db' });
    const streams = [
      ...(await sync('a', 'b', { dst: 'b/safe/db' })),
      ...(await sync('b', 'a', { src: 'b/safe/db' })),
    ];
    expect(streams).toMatchObject(Array(4).fill({ isWhole: false, isRaw: false }));
    expect([rootOf('b/safe/db/log'), await warningsOn('a', 'b')]).toEqual(['b/safe', []]);
  });

  test('large blocks that need a whole copy do not change the key of a dataset unasked', async () => {
    zfs.sh('set recordsize=1M a/db');
    zfs.write('a/db', 'two', 'large');
    zfs.pools.b.keys[KEY] = 'its own';
    zfs.sh(`create ${ENCRYPTED} b/safe`);
    await sync('a', 'b', { dst: 'b/safe/db', old: 'both' });
    await expect(sync('b', 'a', { src: 'b/safe/db' })).rejects.toThrow(
      /a\/db has large blocks.*sender's key.*sync full/,
    );
    expect(zfs.open('a/db').key.secret).toBe('secret');
  });

  test("a sender's key location is taken over only if it is a file", async () => {
    zfs.sh('set keylocation=https://keys.example/db a/db');
    await sync('a', 'b');
    expect(zfs.open('b/db').props.keylocation).toBe('prompt');
  });

  test('after an increment that was not raw, which changes the IV set, no raw one follows', async () => {
    await sync('a', 'b');
    await sync('a', 'b', { old: 'a' });
    expect(await sync('a', 'b')).toMatchObject(Array(2).fill({ isWhole: false, isRaw: false }));
  });

  test('an unencrypted child arrives as it is, without the key of its parent', async () => {
    zfs.pools.b.keys = {};
    zfs.sh('create -o encryption=off a/db/public');
    zfs.sh('snapshot a/db/public@earlier');
    await sync('a', 'b');
    expect(rootOf('b/db/public')).toBeUndefined();
  });

  test('nothing lands as plaintext because a node or a pool is too old', async () => {
    await expect(sync('a', 'b', { old: 'b' })).rejects.toThrow(/a\/db is encrypted.*upgrade Kedge on b/);
    zfs.pools.b.disabled = ['encryption'];
    await expect(sync('a', 'b')).rejects.toThrow(/the source of b\/db is encrypted, and the pool b/);
    expect(zfs.find('b/db')).toBeUndefined();
    zfs.pools.b.disabled = [];
    await fsZfs.provision(filesystemOn('b', ENCRYPTED));
    await expect(sync('a', 'b', { old: 'a' })).rejects.toThrow(
      /b\/db is encrypted.*upgrade Kedge on the sender/,
    );
  });

  test('a receiver of the first release goes on with the copy that it has, which is warned of', async () => {
    await sync('a', 'b', { old: 'both' });
    expect(isWhole(await sync('a', 'b', { old: 'b' }))).toBe(false);
    expect((await warningsOn('a', 'b'))[0]).toMatch(/copy on b may not be/);
  });
});

describe('a zvol', () => {
  beforeEach(async () => {
    await provision('a');
    zfs.sh('create -V 100 a/db/disk');
  });

  test('is copied, kept when it diverges, replaced at its new size, and set aside', async () => {
    await sync('a', 'b');
    zfs.write('b/db/disk', 'sector', 'unsent');
    zfs.write('a/db/disk', 'sector', 'sent');
    expect(isWhole(await sync('a', 'b'))).toBe(false);
    expect([zfs.read('b/db/disk'), zfs.read(kept[0])]).toEqual([{ sector: 'sent' }, { sector: 'unsent' }]);
    zfs.sh('set volsize=200 a/db/disk');
    await sync('a', 'b', { isFull: true });
    expect([zfs.open('b/db/disk').volsize, await visit('b')]).toEqual(['200', ['b/db']]);
    zfs.sh('destroy -r a/db/disk');
    await sync('a', 'b');
    expect([zfs.find('b/db/disk'), zfs.open(kept.at(-1)).type]).toEqual([undefined, 'volume']);
  });

  test('takes the place of a filesystem, which is kept with its children', async () => {
    for (const name of ['b/db', '-o atime=off b/db/disk', 'b/db/disk/inner']) zfs.sh(`create ${name}`);
    await sync('a', 'b');
    expect(zfs.open('b/db/disk').type).toBe('volume');
    expect(zfs.find(`${kept[1]}/inner`)).toBeDefined();
  });

  test('comes from a sender of the first release, and is refused by name for such a receiver', async () => {
    await expect(sync('a', 'b', { old: 'b' })).rejects.toThrow(/a\/db\/disk is a zvol.*upgrade Kedge on b/);
    await sync('a', 'b', { old: 'a' });
    expect(zfs.open('b/db/disk').type).toBe('volume');
  });
});
