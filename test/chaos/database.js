import { readFileSync, readlinkSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { listPids, readProcess } from '../../src/host/system/procfs.js';
import { addressOf } from '../support/lab.js';
import { launch, service } from '../support/sandbox.js';

/** The replicated database. The failover service `pg` has the usual port. */
export const DATABASE = 'shop';
export const DATABASE_ADDRESS = addressOf(104);
export const DATABASE_PORT = 5433;
const PASSWORD = 'campaign';
/** For small disks, and so that a short run too recycles its log and has checkpoints. */
const SMALL = [
  ...['shared_buffers=8MB', 'min_wal_size=2MB', 'max_wal_size=8MB', 'checkpoint_timeout=30s'],
  ...['wal_keep_size=32MB', 'max_slot_wal_keep_size=64MB'],
];

export const passwordSecret = {
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name: DATABASE },
  spec: { data: { password: PASSWORD } },
};

/** A new `tag` is reloaded, and a new number of `connections` takes a restart. A server can be asked for both. */
export function databaseManifestOf({ tag, connections }, nodes) {
  const resources = {
    'ip#1': { name: DATABASE_ADDRESS, dev: 'eth0', role: 'primary' },
    'app#1': {
      type: 'postgres',
      data: `{var}/${DATABASE}/data`,
      port: DATABASE_PORT,
      password: `${DATABASE}/password`,
      clients: `${addressOf(0)}/24`,
      initdb_options: '--encoding=UTF8 --locale=C --data-checksums --wal-segsize=1',
      settings: [
        ...SMALL,
        `campaign.tag=${tag}`,
        `max_connections=${connections}`,
        `cluster_name=${connections}`,
      ].join(' '),
    },
  };
  const env = { version: `${tag}-${connections}` };
  return service(DATABASE, resources, {
    topology: 'replicated',
    nodes: nodes.join(' '),
    orchestrate: 'ha',
    env,
  });
}

/** The server's processes on a node, oldest first, with the ids that they have outside it. All work in its data folder. */
export function serverProcesses(node) {
  const titleOf = (pid) => {
    try {
      const isOurs =
        readFileSync(`/proc/${pid}/comm`, 'utf8') === 'postgres\n' &&
        readlinkSync(`/proc/${pid}/cwd`) === `${node.root}/var/${DATABASE}/data`;
      return isOurs && readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    } catch {
      return undefined;
    }
  };
  return listPids()
    .flatMap((pid) => {
      const title = titleOf(pid);
      const identity = title && readProcess(pid);
      return identity ? { ...identity, title } : [];
    })
    .sort((a, b) => a.startTime - b.startTime || a.pid - b.pid);
}

/** Starts the database's clients on the lab's switch, and gives the way to stop them. */
export function startCommitters(lab, journal) {
  const program = fileURLToPath(new URL('committers.js', import.meta.url));
  const hosts = [DATABASE_ADDRESS, ...lab.nodes.map(({ address }) => address)];
  const env = { ...lab.env, PGUSER: 'postgres', PGPASSWORD: PASSWORD, PGPORT: DATABASE_PORT };
  const { child, ended } = launch([...lab.enter, process.execPath, program, lab.folder, ...hosts], { env });
  const watched = ended.then(
    ({ stderr }) => child.killed || journal.add('crash', { error: `the committers ended: ${stderr}` }),
  );
  return () => {
    child.kill();
    return watched;
  };
}
