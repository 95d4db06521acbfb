import { join } from 'node:path';
import type { Cgroups } from './cgroup/cgroups.js';
import type { Containment } from './cgroup/containment.js';
import { Engines } from './containers/engines.js';
import { LogDirectory } from './logs/log-directory.js';
import { Syslog } from './logs/syslog.js';
import { Bridges } from './net/bridges.js';
import { NameCache } from './net/name-cache.js';
import { Neighbours } from './net/neighbours.js';
import { Network } from './net/network.js';
import { Accounts } from './process/accounts.js';
import { openProcesses, type Processes } from './process/processes.js';
import { PathWatcher } from './system/path-watcher.js';
import type { Paths } from './system/paths.js';
import { TableWatcher } from './system/table-watcher.js';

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
