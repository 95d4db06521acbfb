import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { MARK_VARIABLE } from './marks.js';
import { findTool, requireTool } from './tools.js';

// Node cannot act between fork and exec, so a shell joins the cgroups and then replaces itself.
//
// A shell adds variables and drops those with odd names, and arguments can be read by every user. So
// each variable passes the shell as the value of a plainly named one, and `env -S` unpacks them.

const JOIN_THEN_EXEC = 'while [ "$1" != -- ]; do echo $$ >"$1"; shift; done; shift; exec "$@"';

export interface Invocation {
  argv: string[];
  env: NodeJS.ProcessEnv;
}

let canUnpack: boolean | undefined;

/** Whether a process can join before it runs. BusyBox, and coreutils before 8.30, have no `env -S`. */
export function canJoinBeforeExec(): boolean {
  canUnpack ??= spawnSync(findTool('env') ?? 'env', ['-S', '-i --'], { stdio: 'ignore' }).status === 0;
  return canUnpack;
}

/** The same program with the same pid and environment, but inside the cgroups from its first instruction. */
export function insideCgroups(folders: readonly string[] | undefined, { argv, env }: Invocation): Invocation {
  if (!folders?.length || !canJoinBeforeExec()) return { argv, env };
  const packed = Object.entries(env)
    .filter(([, value]) => value !== undefined)
    .map(([name, value], index) => [`E${index}`, `${name}=${value}`]);
  const unpack = ['-i', '--', ...packed.map(([name]) => `\${${name}}`)].join(' ');
  // `env` would take a program with = in its name for one more variable.
  const shim = argv[0]?.includes('=') ? [requireTool('nice'), '-n0', '--'] : [];
  const joins = folders.map((folder) => join(folder, 'cgroup.procs'));
  const shell = ['/bin/sh', '-c', JOIN_THEN_EXEC, 'kedge', ...joins, '--'];
  return {
    argv: [...shell, requireTool('env'), '-S', unpack, ...shim, ...argv],
    env: { ...Object.fromEntries(packed), [MARK_VARIABLE]: env[MARK_VARIABLE] },
  };
}
