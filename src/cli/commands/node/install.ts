import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { findEtcd } from '../../../cluster/etcd/etcd-program.js';
import { KedgeError, messageOf } from '../../../errors.js';
import { type DaemonFlags, flagWords } from '../../../host/daemon-flags.js';
import { replaceFile } from '../../../host/system/files.js';
import { SYSTEM_PATH } from '../../../host/system/tools.js';
import { hasSystemd, isUserManager, noteUnit, systemctlWords } from '../../../host/systemd/daemon-unit.js';
import { pidFileLine, UNIT_HEADING, unitText } from '../../../host/systemd/daemon-unit-text.js';
import { type Cli, UsageError } from '../../context.js';
import { print, tell } from '../../output/terminal.js';

interface InstallOptions extends DaemonFlags {
  name: string;
  dir?: string;
  print?: boolean;
  force?: boolean;
}

function unitFolder(env: NodeJS.ProcessEnv): string {
  if (!isUserManager()) return '/etc/systemd/system';
  return join(env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'systemd/user');
}

/** What makes the unit's daemon the one that this command line would reach. */
function environmentOf({ env, paths }: Cli): Record<string, string> {
  const root = env.KEDGE_ROOT || isUserManager() ? dirname(paths.var) : undefined;
  // systemd's own PATH would find the system's etcd, which may be too old for the data.
  const etcd = findEtcd(env.PATH);
  const PATH = etcd && etcd !== findEtcd('') ? `${dirname(etcd)}:${SYSTEM_PATH}` : undefined;
  const values = { PATH, KEDGE_ROOT: root, KEDGE_NODE: env.KEDGE_NODE, KEDGE_LOG_LEVEL: env.KEDGE_LOG_LEVEL };
  return Object.fromEntries(
    Object.entries(values).flatMap(([name, value]) => (value ? [[name, value]] : [])),
  );
}

function assertReplaceable(file: string, { paths }: Cli): void {
  if (!existsSync(file)) return;
  const lines = readFileSync(file, 'utf8').split('\n');
  if (lines[0] === UNIT_HEADING && lines.includes(pidFileLine(paths.pidFile))) return;
  const whose = lines[0] === UNIT_HEADING ? 'is the unit of another KEDGE_ROOT' : 'was not written by Kedge';
  throw new KedgeError(
    'already-exists',
    `${file} ${whose}; choose another --name, or replace it with --force`,
  );
}

export async function install(cli: Cli, options: InstallOptions): Promise<void> {
  const name = `${options.name.replace(/\.service$/, '')}.service`;
  if (!/^\w[\w.-]{0,200}$/.test(name))
    throw new UsageError('--name takes letters, digits, dots and hyphens, such as kedge-test');
  const flags = flagWords(options);
  const text = unitText({
    program: [process.execPath, cli.program],
    flags,
    env: environmentOf(cli),
    pidFile: cli.paths.pidFile,
    isUser: isUserManager(),
  });
  if (options.print) return print(text);

  const file = resolve(options.dir ?? unitFolder(cli.env), name);
  if (!options.force) assertReplaceable(file, cli);
  try {
    mkdirSync(dirname(file), { recursive: true });
    replaceFile(file, text, 0o644);
    noteUnit(cli.paths, { name, file, flags });
  } catch (error) {
    throw new KedgeError('precondition', `cannot install ${file}: ${messageOf(error)}`);
  }
  print(file);
  const steps = [
    systemctlWords('daemon-reload'),
    systemctlWords('enable', '--now', options.dir ? file : name),
    ...(isUserManager() ? [['loginctl', 'enable-linger']] : []),
  ];
  tell(`to run it now and at every boot:\n${steps.map((words) => `  ${words.join(' ')}`).join('\n')}`);
  if (!hasSystemd()) tell('warning: this host was not booted with systemd');
}
