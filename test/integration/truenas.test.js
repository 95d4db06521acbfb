import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { truenasPool } from '../../src/drivers/pool/truenas.js';
import { ArrayNode, selfSigned, trueNas } from '../support/arrays.js';
import { daemon, sandbox, service, until } from '../support/fixtures.js';
import { API_KEY, PASSWORD } from '../support/truenas-simulator.js';

const MIB = 2 ** 20;
const NOTHING = { zvols: 0, extents: 0, mappings: 0 };
const ONE = { zvols: 1, extents: 1, mappings: 1 };

const REST = {
  cut: 'socket hang up',
  tooBig: 'POST /pool/dataset: pool_dataset_create.volsize: Over 80% of the free space (HTTP 422)',
};
const RPC = {
  cut: 'the connection was lost',
  tooBig: 'pool.dataset.create: pool_dataset_create.volsize: Over 80% of the free space',
};

describe.each([
  { release: '24.10', ...REST },
  { release: '26', ...RPC },
])('TrueNAS $release', ({ release, cut, tooBig }) => {
  async function setUp(texts, options) {
    const nas = await trueNas({ release, ...options });
    return { nas, node: new ArrayNode(nas, { diskgroup: 'tank', size: '8m', ...texts }) };
  }

  async function started() {
    const { nas, node } = await setUp();
    await node.call('provision');
    const wwn = nas.extents[0].naa.slice(2);
    node.plug('sdb', wwn, 8 * MIB);
    await node.call('start');
    return { nas, node, wwn };
  }

  test("a disk is made as declared, and mapped to this host's target in preference to an open one", async () => {
    const { nas, node } = await setUp({ size: '1500k', sparse: 'true', compression: 'lz4', blocksize: '4k' });
    nas.targets.unshift({ id: 0, name: 'open', groups: [{ portal: 1, initiator: null }] });
    await node.call('provision');
    expect(nas.zvols).toMatchObject([
      { name: 'tank/db', volsize: 2 * MIB, sparse: true, compression: 'LZ4' },
    ]);
    expect(nas.extents).toMatchObject([{ name: 'db', blocksize: 4096, insecure_tpc: false }]);
    expect(nas.mappings).toMatchObject([{ target: 2 }]);
  });

  test.each([1, 2, 3])('a provision or an unprovision that is cut after change %i resumes', async (step) => {
    const { nas, node } = await setUp();
    for (const [action, counts] of Object.entries({ provision: ONE, unprovision: NOTHING })) {
      nas.cutAfter = step;
      await expect(node.call(action)).rejects.toThrow(cut);
      await node.call(action);
      expect(nas.counts()).toEqual(counts);
    }
  });

  test.each([1, 2, 3])('a provision that is cut after change %i can be undone', async (step) => {
    const { nas, node } = await setUp();
    nas.cutAfter = step;
    await expect(node.call('provision')).rejects.toThrow();
    await node.call('unprovision');
    expect(nas.counts()).toEqual(NOTHING);
  });

  test('a zvol that exists is adopted and kept, even if it came after Kedge meant to create it', async () => {
    const { nas, node } = await setUp();
    await expect(node.call('provision', { size: '1t' })).rejects.toThrow(`array#a: ${tooBig}`);
    nas.createZvol({ name: 'tank/db', volsize: MIB });
    await node.call('provision');
    await node.call('unprovision');
    expect(nas.counts()).toEqual(ONE);
    expect(node.log.at(-1)).toBe('kept array://a/tank/db, which Kedge did not create');
  });

  test('a disk is kept if it was replaced, is no longer named, has another user or has snapshots', async () => {
    const { nas, node } = await setUp();
    await node.call('provision');
    const [zvol] = nas.zvols;
    const { comments } = zvol;
    zvol.comments = 'made by hand';
    await node.call('unprovision');
    zvol.comments = comments;
    await node.call('unprovision', { name: 'other' });
    node.others = [{ path: `array://a/${nas.extents[0].naa.slice(2)}`, owner: 'disk#1 of web' }];
    await expect(node.call('unprovision')).rejects.toThrow('also used by disk#1 of web');
    expect(nas.counts()).toEqual(ONE);
    node.others = [];
    zvol.hasSnapshots = true;
    await expect(node.call('unprovision')).rejects.toThrow('volume has children');
    expect(nas.zvols).toEqual([zvol]);
  });

  test('a zvol that outlives its deletion is not called destroyed', async () => {
    const { nas, node } = await setUp();
    await node.call('provision');
    nas.zvols[0].isBusy = true;
    await expect(node.call('unprovision')).rejects.toThrow('array#a still has tank/db');
    nas.zvols[0].isBusy = false;
    await node.call('unprovision');
    expect(nas.counts()).toEqual(NOTHING);
  });

  test('a disk that took the name after a deletion whose answer was lost is kept', async () => {
    const { nas, node } = await setUp();
    await node.call('provision');
    nas.cutAfter = 3;
    await expect(node.call('unprovision')).rejects.toThrow(cut);
    nas.createZvol({ name: 'tank/db', volsize: MIB });
    await node.call('unprovision');
    expect(nas.zvols).toEqual([{ name: 'tank/db', volsize: MIB }]);
  });

  test('a disk in use grows', async () => {
    const { nas, node, wwn } = await started();
    const growing = node.call('upkeep', { size: '16m' });
    await until(() => nas.zvols[0].volsize === 16 * MIB);
    node.plug('sdb', wwn, 16 * MIB);
    expect(await growing).toBe(true);
  });

  test('an API key logs in, and is never sent without TLS', async () => {
    // As from a file.
    const login = { auth: 'api_key', password: `${API_KEY}\n` };
    const plain = await setUp();
    Object.assign(plain.node.array, login);
    await expect(plain.node.call('provision')).rejects.toThrow('array#a needs an https address in api');
    expect(plain.nas.requests).toEqual([]);
    const { nas, node } = await setUp({}, { tls: await selfSigned() });
    Object.assign(node.array, login, { insecure: 'true' });
    await node.call('provision');
    expect(nas.counts()).toEqual(ONE);
    node.array.password = '1-wrong';
    await expect(node.call('provision')).rejects.toThrow(/the login was refused: .*API key/);
  });

  test('nothing is made for a host that could not reach it, or without a size', async () => {
    const { nas, node } = await setUp();
    await expect(node.call('provision', { size: '' })).rejects.toThrow('needs a size');
    await expect(node.call('provision', { disk_id: '6'.repeat(32) })).rejects.toThrow('there is no disk');
    await expect(node.call('start')).rejects.toThrow('there is no disk array://a/tank/db');
    nas.targets.pop();
    await expect(node.call('provision')).rejects.toThrow('no iSCSI target that admits iqn.2000-01.test:n1');
    rmSync(join(node.root, 'etc'), { recursive: true });
    await expect(node.call('provision')).rejects.toThrow('install the open-iscsi package');
    expect(nas.counts()).toEqual(NOTHING);
  });

  test('lists are read to their last page, and extents get names that fit and are free', async () => {
    const { nas, node } = await setUp();
    nas.pageSize = 1;
    for (const name of ['a', 'b', 'db']) {
      nas.createZvol({ name: `tank/old-${name}`, volsize: MIB });
      nas.createExtent({ name, disk: `zvol/tank/old-${name}` });
    }
    for (const name of ['db', 'db', 'x'.repeat(100)]) await node.call('provision', { name });
    expect(nas.counts()).toEqual({ zvols: 5, extents: 5, mappings: 2 });
  });

  test('a node that did not provision finds the disk, maps it and waits for its device', async () => {
    const { nas, node } = await setUp();
    await node.call('provision');
    nas.mappings = [];
    const wwn = nas.extents[0].naa.slice(2);
    const follower = new ArrayNode(nas, { name: '', disk_id: `0x${wwn}` });
    // The LUN of a disk that is gone, until the kernel is told to look again.
    follower.plug('sdb', '6'.repeat(32), MIB);
    const starting = follower.call('start');
    await until(() => follower.read('sys/block/sdb/device/rescan') === '1');
    expect(follower.read('sys/class/scsi_host/host3/scan')).toBe('- - -');
    follower.plug('sdb', wwn, 8 * MIB);
    await starting;
    expect(nas.counts()).toEqual(ONE);
    expect((await follower.call('status')).info.exposed_devs).toBe(join(follower.root, 'dev/sdb'));

    nas.intercept = (_, response) => response.writeHead(503).end();
    follower.memo = undefined;
    await follower.call('start');
    expect(follower.log.at(-1)).toContain('going on with the device that is here');
  });

  test('status and an idle upkeep ask the array nothing, and status follows the device', async () => {
    const { nas, node, wwn } = await started();
    nas.requests = [];
    node.host = {};
    const status = async () => (await node.call('status')).status;
    expect(await status()).toBe('up');
    for (const size of ['8m', '1m']) expect(await node.call('upkeep', { size })).toBe(false);
    node.write('sys/block/sdb/device/state', 'transport-offline');
    expect(await status()).toBe('warn');
    node.plug('sdb', '6'.repeat(32), MIB);
    expect(await status()).toBe('down');
    node.plug('sdb', wwn, MIB);
    node.memo = undefined;
    expect(await status()).toBe('down');
    expect(nas.requests).toEqual([]);
  });

  test('a multipath device is waited for and preferred to its paths', async () => {
    const { node, wwn } = await started();
    node.write('run/multipathd.pid', 7);
    node.write('proc/7', '');
    node.write('sys/class/scsi_host/host3/scan', '');
    const starting = node.call('start');
    await until(() => node.read('sys/class/scsi_host/host3/scan'));
    const map = { 'dm/uuid': `mpath-3${wwn}`, 'dm/name': 'mpatha', size: 16_384, 'slaves/sdb': '' };
    for (const [file, text] of Object.entries(map)) node.write(`sys/block/dm-0/${file}`, text);
    node.write('sys/block/sdb/holders/dm-0', '');
    node.write('dev/mapper/mpatha', '');
    await starting;
    expect((await node.call('status')).info.exposed_devs).toBe(join(node.root, 'dev/mapper/mpatha'));
  });

  test('a certificate is verified unless insecure is set', async () => {
    const { nas, node } = await setUp({}, { tls: await selfSigned() });
    await expect(node.call('provision')).rejects.toThrow('or set insecure');
    expect(nas.requests).toEqual([]);
    node.array.insecure = 'true';
    await node.call('provision');
    node.array.insecure = 'false';
    await expect(node.call('provision')).rejects.toThrow('or set insecure');
  });

  test('the pool gives its usage and the layout of a volume', async () => {
    const { node } = await setUp();
    await node.call('provision');
    const size = 10 * 2 ** 30;
    expect(await node.usage(truenasPool, { diskgroup: 'tank' })).toEqual({
      size,
      used: 8 * MIB,
      free: size - 8 * MIB,
    });
    await expect(node.usage(truenasPool, { diskgroup: 'pond' })).rejects.toThrow('has no dataset pond');
    const written = { array: 'a', diskgroup: 'tank', sparse: 'true', fs_type: 'xfs' };
    const disk = { type: 'disk', name: 'v.c', size: '{DEFAULT.size}', array: 'a', diskgroup: 'tank' };
    expect(truenasPool.layout(written, { fqdn: 'v.c', format: true, shared: true })).toEqual({
      'disk#1': { ...disk, sparse: 'true' },
      'fs#1': { type: 'xfs', dev: '{disk#1.exposed_devs[0]}', mnt: '/srv/v.c' },
    });
    expect(truenasPool.layout(written, { fqdn: 'v.c', format: false, shared: false })).toEqual({
      'disk#1': { ...disk, sparse: 'true', name: 'v.c.{nodename}' },
    });
  });

  test("a daemon uses an array's password, and writes it nowhere in the clear", async () => {
    const nas = await trueNas({ release });
    let seen;
    nas.rpc.onCall = (_, [{ username, password }]) => {
      seen = `${username}:${password}`;
      throw new Error(`no luck for ${seen}`);
    };
    if (release === '24.10')
      nas.intercept = ({ headers }, response) => {
        if (!headers.authorization) return response.writeHead(404).end();
        seen = atob(headers.authorization.slice('Basic '.length));
        response.writeHead(500).end(JSON.stringify({ message: `no luck for ${seen}` }));
      };
    const box = await daemon();
    const settings = Object.entries(nas.keywords).map(([key, value]) => `--kw=array#nas.${key}=${value}`);
    expect(await box.run('cluster', 'set', ...settings)).toMatchObject({ code: 0, stderr: '' });
    await box.apply(
      service('db', { 'disk#1': { type: 'disk', array: 'nas', name: 'db', diskgroup: 'tank' } }),
    );
    const shown = JSON.stringify([
      await box.reaches('db', 'StartFailed'),
      await box.ok('events'),
      await box.ok('get', 'cluster', '-o', 'yaml'),
    ]);
    expect(seen).toBe(`root:${PASSWORD}`);
    expect(shown).toContain('no luck for root:');
    const files = readdirSync(box.root, { recursive: true, withFileTypes: true }).filter((file) =>
      file.isFile(),
    );
    const texts = files.map(({ parentPath, name }) => readFileSync(join(parentPath, name), 'latin1'));
    expect([shown, ...texts].filter((text) => text.includes(PASSWORD))).toEqual([]);
  });
});

test('faults of the REST API are named, without the password', async () => {
  const nas = await trueNas();
  const node = new ArrayNode(nas, { diskgroup: 'tank', size: '8m' });
  const failure = async (intercept, settings) => {
    nas.intercept = intercept;
    node.array = { ...nas.keywords, ...settings };
    return (await node.call('provision').catch((error) => error)).message;
  };
  const answering = (status, text) => (_, response) => response.writeHead(status).end(text);
  expect(await failure(undefined, { password: 'stale' })).toContain(
    'the login was refused: Bad username or password (HTTP 401)',
  );
  const otp = 'HTTP Basic Auth is unavailable when OTP is enabled';
  expect(await failure(answering(401, otp))).toContain(`the login was refused: ${otp} (HTTP 401)`);
  for (const text of ['', '401: Unauthorized', '<html>'])
    expect(await failure(answering(401, text))).toContain('the password is wrong (HTTP 401)');
  expect(await failure(answering(500, 'tank/certificates is locked'))).toMatch(/is locked \(HTTP 500\)$/);
  expect(await failure(answering(404, ''))).toContain('no TrueNAS API was found at this address');
  expect(await failure(undefined, { username: '' })).toBe('array#a needs username');
  expect(await failure(undefined, { api: `http://root:${PASSWORD}@127.0.0.1` })).not.toContain(PASSWORD);
  expect(await failure(() => {}, { timeout: '50ms' })).toContain('timed out after 50ms');
  expect(await failure((_, response) => response.end('<html>'))).toContain('not that of API v2.0');
  expect(await failure((_, response) => response.writeHead(307, { location: '/ui' }).end())).toContain(
    'redirects',
  );
  const echo = ({ headers }, response) => response.writeHead(502).end(`${headers.authorization} ${PASSWORD}`);
  expect(await failure(echo)).toMatch(/Basic (\S*redacted\S*) \1 \(HTTP 502\)/i);
});

test('validation names what a disk lacks, and that prkey is not supported', async () => {
  const box = sandbox();
  const check = async (more) => {
    const file = box.write('db.json', service('db', { 'disk#1': { type: 'disk', array: 'a', ...more } }));
    return (await box.run('validate', '-f', file)).stderr;
  };
  expect(await check({})).toMatch(/name.*unless disk_id/);
  expect(await check({ name: "a';b", diskgroup: 'tank' })).toContain('expected a name of letters');
  expect(await check({ name: 'a', diskgroup: 'tank', prkey: '0x1' })).toMatch(/prkey.*not supported/);
});
