import { openSync } from 'node:fs';
import { homedir, hostname } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { bootId } from './procfs.js';

/** Where one daemon keeps its state. */
export interface Paths {
  etc: string;
  /** Open to all, as workloads of any user keep files below it. The folders that follow are private. */
  var: string;
  /** The socket, the lock and whatever else means nothing after a reboot. */
  run: string;
  store: string;
  /** What makes this node a member of a cluster, and its etcd's data. */
  cluster: string;
  ledgers: string;
  /** The copies of Git repositories. */
  sources: string;
  logs: string;
  /** The history of tasks. */
  taskRuns: string;
  /** A folder outside the root that a reboot empties, if this user has one. */
  runtime: string | undefined;
  socket: string;
  /** For a service manager. */
  pidFile: string;
  daemonLog: string;
}

function folders(env: NodeJS.ProcessEnv): { etc: string; var: string } {
  if (!env.KEDGE_ROOT && process.getuid?.() === 0) return { etc: '/etc/kedge', var: '/var/lib/kedge' };
  const root = resolve(
    env.KEDGE_ROOT || join(env.XDG_STATE_HOME || join(homedir(), '.local/state'), 'kedge'),
  );
  return { etc: join(root, 'etc'), var: join(root, 'var') };
}

function runtimeFolder(env: NodeJS.ProcessEnv): string | undefined {
  const parent = process.getuid?.() === 0 ? '/run' : env.XDG_RUNTIME_DIR;
  return env.KEDGE_RUNTIME_DIR || (parent ? join(parent, 'kedge') : undefined);
}

export function resolvePaths(env: NodeJS.ProcessEnv): Paths {
  const base = folders(env);
  const inVar = (name: string): string => join(base.var, name);
  return {
    ...base,
    run: inVar('run'),
    store: inVar('store'),
    cluster: inVar('cluster'),
    ledgers: inVar('ledger'),
    sources: inVar('git'),
    logs: inVar('log'),
    taskRuns: inVar('task-runs'),
    runtime: runtimeFolder(env),
    socket: inVar('run/kedge.sock'),
    pidFile: inVar('run/daemon.pid'),
    daemonLog: inVar('log/daemon.log'),
  };
}

/** A folder for files that must not outlive this boot. The daemon removes those of other boots. */
export function bootFolder(paths: Paths): string {
  return join(paths.run, `boot-${bootId()}`);
}

export function defaultNodeName(env: NodeJS.ProcessEnv): string {
  return (env.KEDGE_NODE || hostname()).toLowerCase();
}

/**
 * A way to a socket. The kernel takes at most 107 bytes and gRPC reads addresses as URIs,
 * so a long or unusual path is reached through a descriptor of its folder, which stays open.
 */
export function shortSocketPath(path: string): string {
  if (/^[\w./-]{1,100}$/.test(path)) return path;
  return `/proc/self/fd/${openSync(dirname(path), 'r')}/${basename(path)}`;
}

export function socketAddress(path: string): string {
  return `unix:${shortSocketPath(path)}`;
}

/** A lone node's. A member has its keys in its identity. */
export const keyringFile = (paths: Paths): string => join(paths.store, 'secrets.key');
