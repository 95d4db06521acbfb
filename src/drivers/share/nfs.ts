import { isIPv6 } from 'node:net';
import { resolve } from 'node:path';
import { absolutePath, expected, listOf } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { Interrupted } from '../../errors.js';
import { ask, awaitEarlierTools, change } from '../../host/storage/tools.js';
import { canonicalPath, readMounts, unescapeField } from '../../host/system/mounts.js';
import { readTable } from '../../host/system/table-watcher.js';
import { requireTool } from '../../host/system/tools.js';
import type { Driver, Resource } from '../driver.js';

const EXPORT_TABLE = '/var/lib/nfs/etab';
const SERVER_THREADS = '/proc/fs/nfsd/threads';
const NO_SERVER = 'the NFS server is not running; it comes with the nfs-kernel-server package';

const keywords = {
  path: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '{fs#1.mnt}',
    text: 'The directory to export.',
  },
  opts: {
    type: listOf('client(options) words', (word) => {
      const [, client, options = ''] = /^([^()-][^()]*)(?:\(([^()]*)\))?$/.exec(word) ?? [];
      if (!client) throw expected('a client and its options with no space between, such as *(ro)', word);
      return { client, options };
    }),
    required: true,
    inherit: 'never',
    example: '192.0.2.0/24(rw,fsid=7) *(ro)',
    text: 'The clients and their options, as in /etc/exports.',
  },
} as const satisfies Keywords;

interface Exported {
  path: string;
  /** As the table spells them, which for a host may be its full name. */
  clients: string[];
}

type Share = Resource<typeof keywords, Exported>;

const spelled = (client: string): string => client.replace(/[[\]]/g, '').toLowerCase();
const isServing = (): boolean => Number(readTable(SERVER_THREADS)) > 0;

function clientsOf(path: string, table = readTable(EXPORT_TABLE)): string[] {
  return table.split('\n').flatMap((line) => {
    const [, exported, client] = /^(\S+)\s+([^(]+)/.exec(line) ?? [];
    return client && unescapeField(exported) === path ? spelled(client) : [];
  });
}

function target(client: string, path: string): string {
  const [address = '', prefix] = spelled(client).split('/');
  return `${isIPv6(address) ? `[${address}]${prefix ? `/${prefix}` : ''}` : client}:${path}`;
}

async function declared({ values: { path, opts = [] } }: Share): Promise<Exported> {
  return {
    path: path ? await canonicalPath(await readMounts(), path) : '',
    clients: opts.map(({ client }) => spelled(client)),
  };
}

function inTable({ path, clients }: Exported): string[] {
  return clientsOf(path).filter((client) => clients.includes(client));
}

async function unexport(share: Share): Promise<void> {
  await awaitEarlierTools(share);
  const own = share.memo.get() ?? (await declared(share));
  const clients = inTable(own);
  if (clients.length === 0) return;
  await change(share, ['exportfs', '-u', ...clients.map((client) => target(client, own.path))]);
  // The kernel's cache of exports would keep the filesystem busy.
  await change(share, ['exportfs', '-f']);
  const [left] = inTable(own);
  if (left) throw new Error(`${own.path} is still exported to ${left}`);
}

async function exportAll(share: Share): Promise<void> {
  const own = await declared(share);
  own.path = await ask(share, ['realpath', '--canonicalize-existing', own.path]);
  const earlier = share.memo.get()?.clients ?? [];
  share.memo.set({ ...own });
  for (const [index, { client, options }] of share.values.opts.entries()) {
    const before = clientsOf(own.path);
    await change(share, ['exportfs', '-i', ...(options ? ['-o', options] : []), target(client, own.path)]);
    const now = clientsOf(own.path);
    const shown = [spelled(client), now.find((one) => !before.includes(one)), earlier[index]].find(
      (name) => name && now.includes(name),
    );
    if (!shown) throw new Error(`exportfs succeeded, but ${own.path} is not exported to ${client}`);
    own.clients = own.clients.map((name, at) => (at === index ? shown : name));
    share.memo.set({ ...own });
  }
}

export const shareNfs: Driver<typeof keywords, Exported> = {
  id: 'share.nfs',
  tools: ['exportfs'],
  summary: "A directory exported by the host's NFS server. /etc/exports is left alone.",
  keywords,
  isFoundation: false,
  isOnBlockDevice: false,
  label: ({ path }) => path ?? 'nfs',
  dataPaths: ({ path }) => (path ? [resolve(path)] : []),

  async status(share) {
    const own = share.memo.get() ?? (await declared(share));
    const present = inTable(own);
    const missing = own.clients.filter((client) => !present.includes(client));
    if (present.length === 0) return { status: 'down' };
    if (!share.memo.get()) return { status: 'up' };
    if (missing.length > 0)
      return { status: 'warn', log: [{ level: 'warn', message: `not exported to ${missing.join(', ')}` }] };
    if (isServing()) return { status: 'up' };
    return { status: 'warn', isBeyondRestart: true, log: [{ level: 'error', message: NO_SERVER }] };
  },

  async start(share) {
    requireTool('exportfs');
    if (!isServing()) throw new Error(NO_SERVER);
    await awaitEarlierTools(share);
    try {
      await exportAll(share);
    } catch (error) {
      if (share.memo.get() && !(error instanceof Interrupted))
        await unexport({ ...share, signal: share.shutdown });
      throw error;
    }
  },

  stop: unexport,

  fence({ memo }) {
    const own = memo.get();
    if (!own) return [];
    const exportfs = requireTool('exportfs');
    // They run in reverse.
    return [
      { afterwards: [exportfs, '-f'] },
      { afterwards: [exportfs, '-u', ...own.clients.map((client) => target(client, own.path))] },
    ];
  },

  watch({ host, memo }, onChange) {
    const path = memo.get()?.path ?? '';
    return host.tables.watch(EXPORT_TABLE, onChange, (table) => clientsOf(path, table).sort().join());
  },
};
