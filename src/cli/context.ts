import type { KedgeClient } from '../client/client.js';
import type { Catalog } from '../config/catalog.js';
import type { DaemonFlags } from '../host/daemon-flags.js';
import type { Paths } from '../host/system/paths.js';

export interface ForegroundDaemon {
  stop(): Promise<void>;
  stopped: Promise<void>;
}

/** What bin/ provides. Both are loaded on demand, so that a client command pays for neither. */
export interface Wiring {
  loadCatalog(): Promise<Catalog>;
  startDaemon(
    options: DaemonFlags & { paths: Paths; env: NodeJS.ProcessEnv; program: string; echo: boolean },
  ): Promise<ForegroundDaemon>;
}

/** What every command is given. */
export interface Cli extends Wiring {
  paths: Paths;
  env: NodeJS.ProcessEnv;
  /** The path of the `kedge` program. */
  program: string;
  /** The context that `--context` or the environment names. */
  context: string | undefined;
  /** To the cluster that the user has chosen. */
  client(): Promise<KedgeClient>;
  localClient(): Promise<KedgeClient>;
}

/** The command line itself is wrong: exit code 2. */
export class UsageError extends Error {}

/** The command has failed and has already said why. */
export class Reported extends Error {
  constructor(readonly exitCode = 1) {
    super();
  }
}
