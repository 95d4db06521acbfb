// What the soak samples on one node. Each reading is `{ name, unit, value }`, and maybe a `ceiling`.
import { lstatSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { get } from 'node:https';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { text } from 'node:stream/consumers';
import { open } from 'lmdb';
import { readIdentity } from '../../src/cluster/membership/identity.js';
import { etcdUrl } from '../../src/cluster/membership/members.js';
import { DEFAULT_ROTATION } from '../../src/host/logs/rotation.js';
import { bootFolder, resolvePaths } from '../../src/host/system/paths.js';

const MiB = 1024 * 1024;
const TICKS_PER_SECOND = 100;
/** Its older parts and itself, with what it may gain between two rotations. */
const ROTATED_LOG_BYTES = (DEFAULT_ROTATION.oldFiles + 1) * DEFAULT_ROTATION.fileBytes + MiB;
/** etcd keeps five segments of 64 MB and has the next ready. It purges one more only every half minute. */
const ETCD_WAL_BYTES = 7 * 64_000_000;

/** The first that matches a path below the root takes it. */
const FILE_GROUPS = [
  { name: 'daemon.log', pattern: /^var\/log\/daemon\.log/, ceiling: ROTATED_LOG_BYTES },
  { name: 'guard.log', pattern: /^var\/log\/guard\.log/, ceiling: ROTATED_LOG_BYTES },
  { name: 'etcd.log', pattern: /^var\/log\/etcd\.log/, ceiling: ROTATED_LOG_BYTES },
  { name: 'chatty log', pattern: /^var\/log\/svc\/chatty@/, ceiling: ROTATED_LOG_BYTES },
  { name: 'other logs', pattern: /^var\/log\// },
  { name: 'etcd WAL', pattern: /^var\/cluster\/etcd\/member\/wal\//, ceiling: ETCD_WAL_BYTES },
  { name: 'store file', pattern: /^var\/(store|cluster\/etcd)\// },
  { name: 'other files', pattern: /^/ },
];

/** By role. They are found once, so that one that is replaced, and so begins afresh, fails the run. */
export async function processesOf(node) {
  const folder = bootFolder(resolvePaths(node.env));
  const companions = (node.address ? ['guard', 'etcd'] : []).map((role) => [
    role,
    JSON.parse(readFileSync(join(folder, `${role}.pid`), 'utf8')).pid,
  ]);
  return { daemon: (await node.client.daemon.status({})).pid, ...Object.fromEntries(companions) };
}

/** With that of the children that it has reaped. */
export function cpuSeconds(pid) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return fields.slice(11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) / TICKS_PER_SECOND;
}

function processReadings(node, role, pid) {
  const kibibytes = /^VmRSS:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  if (!kibibytes) throw new Error(`the ${role} of ${node.label} has ended`);
  const report = JSON.parse(node.read(`heap-${pid}`) || '{}');
  const heaps = ['heap', 'code'].map((part) => ({
    name: `${role} ${part}`,
    unit: 'heap',
    value: report[part],
  }));
  return [
    ...(role === 'etcd' ? [] : heaps),
    { name: `${role} resident`, unit: 'resident', value: kibibytes * 1024 },
    { name: `${role} descriptors`, unit: 'descriptors', value: readdirSync(`/proc/${pid}/fd`).length },
  ];
}

function* walk(folder) {
  let names = [];
  try {
    names = readdirSync(folder);
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
  }
  for (const path of names.map((name) => join(folder, name))) {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    if (stats) yield { path, bytes: stats.isFile() ? stats.size : 0 };
    if (stats?.isDirectory()) yield* walk(path);
  }
}

function fileReadings({ root }) {
  const entries = [...walk(root)];
  const sizes = new Map(FILE_GROUPS.map((group) => [group, 0]));
  for (const { path, bytes } of entries) {
    const group = FILE_GROUPS.find(({ pattern }) => pattern.test(relative(root, path)));
    sizes.set(group, sizes.get(group) + bytes);
  }
  return [
    { name: 'files and folders', unit: 'count', value: entries.length },
    ...[...sizes].map(([{ name, ceiling }, value]) => ({ name, unit: 'bytes', value, ceiling })),
  ];
}

/**
 * Through a link, which has a lock file of its own. Even a read-only `open` writes the last transaction that it saw
 * into the lock file, and so makes the daemon overwrite one that it has committed meanwhile.
 */
async function lmdbUsage({ store }) {
  const folder = mkdtempSync(join(tmpdir(), 'kedge-usage-'));
  symlinkSync(join(store, 'kedge.mdb'), join(folder, 'kedge.mdb'));
  const root = open({ path: join(folder, 'kedge.mdb'), readOnly: true });
  try {
    const [heads, log] = ['heads', 'log'].map((name) => root.openDB({ name }).getStats());
    const bytesOf = (table) =>
      (table.treeBranchPageCount + table.treeLeafPageCount + table.overflowPages) * table.pageSize;
    return { keys: heads.entryCount, bytes: bytesOf(heads) + bytesOf(log) };
  } finally {
    await root.close();
    rmSync(folder, { recursive: true });
  }
}

async function etcdUsage(identity) {
  const { ca, certificate: cert, key } = identity;
  const options = { ca, cert, key, agent: false, signal: AbortSignal.timeout(60_000) };
  const response = await new Promise((resolve, reject) => {
    get(`${etcdUrl(identity, 'etcdClients')}/metrics`, options, resolve).on('error', reject);
  });
  const metrics = await text(response);
  const metric = (name) => Number(new RegExp(`^${name} (.+)`, 'm').exec(metrics)?.[1]);
  return {
    keys: metric('etcd_debugging_mvcc_keys_total'),
    bytes: metric('etcd_mvcc_db_total_size_in_use_in_bytes'),
  };
}

/** A store's file never shrinks, so growth could hide in its free pages. */
async function storeReadings(node) {
  const paths = resolvePaths(node.env);
  const { keys, bytes } = await (node.address ? etcdUsage(readIdentity(paths)) : lmdbUsage(paths));
  return [
    { name: 'store keys', unit: 'count', value: keys },
    { name: 'store in use', unit: 'bytes', value: bytes },
  ];
}

export async function readingsOf(node, processes) {
  return [
    ...Object.entries(processes).flatMap(([role, pid]) => processReadings(node, role, pid)),
    ...fileReadings(node),
    ...(await storeReadings(node)),
  ];
}
