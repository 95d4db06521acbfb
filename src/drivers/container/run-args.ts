import { duration, expected, integer, parseBoolean, shellWords } from '../../config/language/converters.js';
import type { KeywordType } from '../../config/language/keyword.js';
import { messageOf } from '../../errors.js';
import type { ContainerConfig, Endpoint, Healthcheck, HostConfig } from '../../host/containers/api.js';
import { own } from '../../util/records.js';
import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import { bytes, device, MOST_PORTS, mount, pair, ports, ulimit } from './run-values.js';

// The flags of `docker run`, turned into the API's terms as Docker's own client does it.

export interface RunArgs {
  config: ContainerConfig;
  host: HostConfig;
  endpoint?: Endpoint;
  envFiles?: string[];
  name?: string;
  rm?: boolean;
  detach?: boolean;
  stopGraceMs?: number;
  /** How many the flags have named so far. */
  portCount?: number;
}

type Flag = (args: RunArgs, value: string) => unknown;
type Switch = (args: RunArgs, isOn: boolean) => unknown;
type FieldOf<T, Value> = { [K in keyof T]-?: Value extends T[K] ? K : never }[keyof T];

export const CPU_PERIOD_US = 100_000;
const MOST_CPUS = 1_000_000;
const MOST_SWITCHES = 16;
const MOST_WORDS = 1000;
const whole = integer().parse;
const nanoseconds = (text: string): number => Math.round(duration.parse(text) * 1e6);
const same = (text: string): string => text;

const inHost =
  <T>(field: FieldOf<HostConfig, T>, parse: (text: string) => T): Flag =>
  ({ host }, value) =>
    Object.assign(host, { [field]: parse(value) });
const addedTo =
  <T>(field: FieldOf<HostConfig, T[]>, parse: (text: string) => T): Flag =>
  ({ host }, value) =>
    Object.assign(host, { [field]: [...((host[field] as T[] | undefined) ?? []), parse(value)] });
const inConfig =
  (field: FieldOf<ContainerConfig, string>): Flag =>
  ({ config }, value) =>
    Object.assign(config, { [field]: value });
const inHealthcheck =
  (parse: (text: string) => Healthcheck): Flag =>
  ({ config }, value) =>
    Object.assign(config, { Healthcheck: { ...config.Healthcheck, ...parse(value) } });
const inEndpoint =
  (change: (text: string, before: Endpoint) => Endpoint): Flag =>
  (args, value) =>
    Object.assign(args, { endpoint: { ...args.endpoint, ...change(value, args.endpoint ?? {}) } });
const withEntry = <T>(map: Record<string, T> | undefined, [key, value]: [string, T]): Record<string, T> => ({
  ...map,
  [key]: value,
});

function expose(args: RunArgs, value: string): void {
  const named = ports(value);
  args.portCount = (args.portCount ?? 0) + named.length;
  if (args.portCount > MOST_PORTS) throw new Error(`the limit is ${MOST_PORTS} ports`);
  args.config.ExposedPorts ??= {};
  for (const { port } of named) args.config.ExposedPorts[port] = {};
}

const FLAGS: Record<string, Flag> = {
  volume(args, value) {
    if (value.includes(':')) addedTo('Binds', same)(args, value);
    else args.config.Volumes = withEntry(args.config.Volumes, [value, {}]);
  },
  mount: addedTo('Mounts', mount),
  tmpfs({ host }, value) {
    const [path = '', ...options] = value.split(':');
    host.Tmpfs = withEntry(host.Tmpfs, [path, options.join(':')]);
  },
  'volumes-from': addedTo('VolumesFrom', same),
  device: addedTo('Devices', device),
  'device-cgroup-rule': addedTo('DeviceCgroupRules', same),

  expose,
  publish(args, value) {
    expose(args, value);
    args.host.PortBindings ??= {};
    const bindings = args.host.PortBindings;
    for (const { port, ...binding } of ports(value)) bindings[port] = [...(bindings[port] ?? []), binding];
  },
  network: inHost('NetworkMode', same),
  'network-alias': inEndpoint((alias, { Aliases = [] }) => ({ Aliases: [...Aliases, alias] })),
  ip: inEndpoint((IPv4Address, { IPAMConfig }) => ({ IPAMConfig: { ...IPAMConfig, IPv4Address } })),
  ip6: inEndpoint((IPv6Address, { IPAMConfig }) => ({ IPAMConfig: { ...IPAMConfig, IPv6Address } })),
  'mac-address': inConfig('MacAddress'),
  dns: addedTo('Dns', same),
  'dns-option': addedTo('DnsOptions', same),
  'dns-search': addedTo('DnsSearch', same),
  'add-host': addedTo<string>('ExtraHosts', (text) => text.replace('=', ':')),
  hostname: inConfig('Hostname'),
  domainname: inConfig('Domainname'),

  name: (args, name) => Object.assign(args, { name: containerName.parse(name) }),
  env: ({ config }, value) => Object.assign(config, { Env: [...(config.Env ?? []), value] }),
  'env-file': (args, file) => Object.assign(args, { envFiles: [...(args.envFiles ?? []), file] }),
  label: ({ config }, value) => Object.assign(config, { Labels: withEntry(config.Labels, pair(value)) }),
  entrypoint: ({ config }, value) => Object.assign(config, { Entrypoint: [value] }),
  user: inConfig('User'),
  workdir: inConfig('WorkingDir'),
  'group-add': addedTo('GroupAdd', same),
  'stop-signal': inConfig('StopSignal'),
  'stop-timeout': (args, value) => Object.assign(args, { stopGraceMs: integer(0).parse(value) * 1000 }),

  pid: inHost('PidMode', same),
  ipc: inHost('IpcMode', same),
  uts: inHost('UTSMode', same),
  userns: inHost('UsernsMode', same),
  cgroupns: inHost('CgroupnsMode', same),
  'cgroup-parent': inHost('CgroupParent', same),
  runtime: inHost('Runtime', same),
  'cap-add': addedTo('CapAdd', same),
  'cap-drop': addedTo('CapDrop', same),
  'security-opt': addedTo('SecurityOpt', same),
  sysctl: ({ host }, value) => Object.assign(host, { Sysctls: withEntry(host.Sysctls, pair(value)) }),

  ulimit: addedTo('Ulimits', ulimit),
  'shm-size': inHost('ShmSize', bytes),
  memory: inHost('Memory', bytes),
  'memory-swap': inHost('MemorySwap', bytes),
  'memory-reservation': inHost('MemoryReservation', bytes),
  'memory-swappiness': inHost('MemorySwappiness', whole),
  cpus({ host }, value) {
    if (!(Number(value) > 0 && Number(value) <= MOST_CPUS))
      throw expected('a number of processors, such as 1.5', value);
    Object.assign(host, { CpuPeriod: CPU_PERIOD_US, CpuQuota: Math.round(Number(value) * CPU_PERIOD_US) });
  },
  'cpu-shares': inHost('CpuShares', whole),
  'cpu-quota': inHost('CpuQuota', whole),
  'cpu-period': inHost('CpuPeriod', whole),
  'cpuset-cpus': inHost('CpusetCpus', same),
  'cpuset-mems': inHost('CpusetMems', same),
  'blkio-weight': inHost('BlkioWeight', whole),
  'pids-limit': inHost('PidsLimit', whole),
  'oom-score-adj': inHost('OomScoreAdj', whole),

  'log-driver': ({ host }, Type) => Object.assign(host, { LogConfig: { ...host.LogConfig, Type } }),
  'log-opt'({ host }, value) {
    host.LogConfig = { ...host.LogConfig, Config: withEntry(host.LogConfig?.Config, pair(value)) };
  },
  'health-cmd': inHealthcheck((text) => ({ Test: ['CMD-SHELL', text] })),
  'health-interval': inHealthcheck((text) => ({ Interval: nanoseconds(text) })),
  'health-timeout': inHealthcheck((text) => ({ Timeout: nanoseconds(text) })),
  'health-start-period': inHealthcheck((text) => ({ StartPeriod: nanoseconds(text) })),
  'health-retries': inHealthcheck((text) => ({ Retries: whole(text) })),

  restart(_, value) {
    if (value !== 'no')
      throw new Error('the engine could then run it on two nodes; remove the flag, as Kedge restarts it');
  },
  pull() {
    throw new Error('use the keyword image_pull_policy');
  },
};

const SWITCHES: Record<string, Switch> = {
  privileged: ({ host }, Privileged) => Object.assign(host, { Privileged }),
  'read-only': ({ host }, ReadonlyRootfs) => Object.assign(host, { ReadonlyRootfs }),
  init: ({ host }, Init) => Object.assign(host, { Init }),
  'publish-all': ({ host }, PublishAllPorts) => Object.assign(host, { PublishAllPorts }),
  'oom-kill-disable': ({ host }, OomKillDisable) => Object.assign(host, { OomKillDisable }),
  interactive: ({ config }, OpenStdin) => Object.assign(config, { OpenStdin }),
  tty: ({ config }, Tty) => Object.assign(config, { Tty }),
  'no-healthcheck': ({ config }, isOn) => isOn && Object.assign(config, { Healthcheck: { Test: ['NONE'] } }),
  rm: (args, rm) => Object.assign(args, { rm }),
  detach: (args, detach) => Object.assign(args, { detach }),
};

const ALIASES: Record<string, string> = {
  '-c': 'cpu-shares',
  '-d': 'detach',
  '-e': 'env',
  '-h': 'hostname',
  '-i': 'interactive',
  '-l': 'label',
  '-m': 'memory',
  '-p': 'publish',
  '-P': 'publish-all',
  '-t': 'tty',
  '-u': 'user',
  '-v': 'volume',
  '-w': 'workdir',
  '--net': 'network',
  '--net-alias': 'network-alias',
  '--dns-opt': 'dns-option',
};

/** Each switch of a word costs a reading of all that follows it. */
function restOfSwitches(tail: string): string {
  const isSwitch = (letter: string): boolean => own(SWITCHES, own(ALIASES, `-${letter}`) ?? '') !== undefined;
  if (tail.length >= MOST_SWITCHES && [...tail.slice(0, MOST_SWITCHES)].every(isSwitch))
    throw new Error(`the limit is ${MOST_SWITCHES} switches in a word`);
  return `-${tail}`;
}

/** Takes one flag, and its value if it has one, off the words. */
function takeFlag(args: RunArgs, words: string[]): void {
  const word = words.shift() ?? '';
  const [, flag, equals, tail = ''] = /^(--[^=]+|-[^-])(=)?(.*)$/s.exec(word) ?? [];
  if (!flag) throw new Error(`${quoted(word)} is no flag; the image and the command have their own keywords`);
  const name = own(ALIASES, flag) ?? flag.slice(2);
  const [takeValue, toggle] = [own(FLAGS, name), own(SWITCHES, name)];
  if (!takeValue && !toggle) {
    const known = Object.keys({ ...FLAGS, ...SWITCHES }).map((other) => `--${other}`);
    throw new Error(`the flag ${flag} is not supported${didYouMean(flag, known)}`);
  }
  try {
    if (toggle) {
      // As in -it.
      if (tail && !equals) words.unshift(restOfSwitches(tail));
      const isOn = equals ? parseBoolean(tail) : true;
      if (isOn === undefined) throw expected('true or false', tail);
      toggle(args, isOn);
      return;
    }
    const value = equals || tail ? tail : words.shift();
    if (value === undefined) throw new Error('needs a value');
    takeValue?.(args, value);
  } catch (error) {
    throw new Error(`${flag}: ${messageOf(error)}`);
  }
}

export const containerName: KeywordType<string> = {
  name: 'text',
  parse(text) {
    if (!/^[a-z\d][\w.-]+$/i.test(text)) throw expected('a name of letters, digits and any of _ . -', text);
    return text;
  },
};

export const runArgs: KeywordType<RunArgs> = {
  ...shellWords,
  parse(text) {
    const args: RunArgs = { config: {}, host: {} };
    const words = shellWords.parse(text);
    if (words.length > MOST_WORDS) throw new Error(`the limit is ${MOST_WORDS} words`);
    while (words.length > 0) takeFlag(args, words);
    return args;
  },
};
