import { realpathSync } from 'node:fs';
import { Accounts } from './accounts.js';
import { Cgroups } from './cgroups.js';
import { LogDirectory } from './log-directory.js';
import { PathWatcher } from './path-watcher.js';
import type { Paths } from './paths.js';
import { Processes } from './processes.js';
import { Syslog } from './syslog.js';

/** What drivers may use of the machine. */
export interface Host {
  paths: Paths;
  processes: Processes;
  cgroups: Cgroups;
  accounts: Accounts;
  pathWatcher: PathWatcher;
  logs: LogDirectory;
  syslog: Syslog;
}

export function createHost(paths: Paths): Host {
  const processes = new Processes(realpathSync(paths.var));
  return {
    paths,
    processes,
    cgroups: new Cgroups(paths, realpathSync(paths.var)),
    accounts: new Accounts(processes),
    pathWatcher: new PathWatcher(),
    logs: new LogDirectory(paths.logs),
    syslog: new Syslog(),
  };
}
