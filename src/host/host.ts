import { join } from 'node:path';
import { Accounts } from './accounts.js';
import { Bridges } from './bridges.js';
import type { Cgroups } from './cgroups.js';
import type { Containment } from './containment.js';
import { Engines } from './engine/engines.js';
import { LogDirectory } from './log-directory.js';
import { Network } from './network.js';
import { NameCache } from './network-names.js';
import { Neighbours } from './network-neighbours.js';
import { PathWatcher } from './path-watcher.js';
import type { Paths } from './paths.js';
import { openProcesses, type Processes } from './processes.js';
import { Syslog } from './syslog.js';
import { TableWatcher } from './table-watcher.js';

/** What drivers may use of the machine. */
export interface Host {
  paths: Paths;
  processes: Processes;
  cgroups: Cgroups;
  containment: Containment;
  engines: Engines;
  accounts: Accounts;
  pathWatcher: PathWatcher;
  tables: TableWatcher;
  network: Network;
  neighbours: Neighbours;
  bridges: Bridges;
  names: NameCache;
  logs: LogDirectory;
  syslog: Syslog;
}

export function createHost(paths: Paths): Host {
  const { processes, cgroups, containment } = openProcesses(paths);
  const network = new Network(processes);
  const logs = new LogDirectory(paths.logs);
  return {
    paths,
    processes,
    cgroups,
    containment,
    engines: new Engines(paths, logs),
    accounts: new Accounts(processes),
    pathWatcher: new PathWatcher(),
    tables: new TableWatcher(),
    network,
    neighbours: new Neighbours(network),
    bridges: new Bridges({ paths, processes, network }),
    names: new NameCache(join(paths.var, 'names')),
    logs,
    syslog: new Syslog(),
  };
}
