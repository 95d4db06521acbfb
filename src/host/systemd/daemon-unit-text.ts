import { invalid } from '../../errors.js';
import { quoted } from '../../util/text.js';

// The text of the daemon's systemd unit.

/** Marks a file that may be written over. */
export const UNIT_HEADING = '# Written by `kedge daemon install`. Put changes in a drop-in: systemctl edit';
/** Tells `daemon start` and `daemon stop` that they are the unit's own commands. */
export const FROM_SYSTEMD = '--from-systemd';

/** Units stop in the reverse of their order, so all of this still works during a handover. */
const STARTS_AFTER = [
  'network-online.target',
  'remote-fs.target',
  'docker.service',
  'open-iscsi.service',
  'multipathd.service',
  'nfs-server.service',
  'zfs.target',
];

export interface UnitSetting {
  /** Node and the `kedge` program. */
  program: readonly string[];
  flags: readonly string[];
  env: Readonly<Record<string, string>>;
  pidFile: string;
  /** For a user's own systemd, and not the host's. */
  isUser: boolean;
}

function literal(text: string): string {
  if (/\p{Cc}/u.test(text))
    throw invalid(`a unit cannot name ${quoted(text)}, which has a control character`);
  return text.replaceAll('%', '%%');
}

const word = (text: string): string =>
  /^[\w@:=./-]+$/.test(text) ? text : `"${literal(text).replace(/["\\]/g, '\\$&')}"`;

/** systemd expands variables in the arguments, and not in the program's own path. */
const commandLine = ([program = '', ...args]: readonly string[]): string =>
  [program, ...args.map((one) => one.split('$').join('$$'))].map(word).join(' ');

export const pidFileLine = (path: string): string => `PIDFile=${literal(path)}`;

export function unitText({ program, flags, env, pidFile, isUser }: UnitSetting): string {
  const command = (action: string, ...rest: readonly string[]): string =>
    commandLine([...program, 'daemon', action, FROM_SYSTEMD, ...rest]);
  return [
    UNIT_HEADING,
    '[Unit]',
    'Description=Kedge daemon',
    ...(isUser ? [] : ['Wants=network-online.target', `After=${STARTS_AFTER.join(' ')}`]),
    'StartLimitIntervalSec=0',
    '',
    '[Service]',
    'Type=forking',
    pidFileLine(pidFile),
    ...Object.entries(env).map(([name, value]) => `Environment=${word(`${name}=${value}`)}`),
    `ExecStart=${command('start', ...flags)}`,
    '# Leaves the services running, unless the host is going down: then it hands them over.',
    `ExecStop=${command('stop')}`,
    'TimeoutStopSec=15min',
    'Restart=on-failure',
    'RestartSec=1s',
    '# Each resource gets a cgroup below this one, by which Kedge finds all of its processes.',
    'Delegate=yes',
    '# Workloads, the guard and etcd are in this cgroup too, and must outlive the daemon.',
    'KillMode=process',
    'OOMPolicy=continue',
    'TasksMax=infinity',
    '',
    '[Install]',
    `WantedBy=${isUser ? 'default.target' : 'multi-user.target'}`,
    '',
  ].join('\n');
}
