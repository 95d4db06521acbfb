import { expected, fileMode, integer, size } from '../../config/language/converters.js';
import type { Device, HostConfig, Mount } from '../../host/containers/api.js';

// The values of `docker run`'s flags that have a syntax of their own.

/** Docker's units are all powers of 1024. */
export const bytes = (text: string): number =>
  text === '-1' ? -1 : size.parse(text.replace(/(?<=\D)b$/i, ''));

export function pair(text: string): [string, string] {
  const equals = text.indexOf('=');
  return equals < 0 ? [text, ''] : [text.slice(0, equals), text.slice(equals + 1)];
}

export function device(text: string): Device {
  const [, source, target, permissions = 'rwm'] =
    /^([^:]+)(?::(\/[^:]*))?(?::([rwm]{1,3}))?$/.exec(text) ?? [];
  if (!source || !(target ?? source).startsWith('/')) throw expected('SOURCE:/dev/NAME[:rwm]', text);
  return { PathOnHost: source, PathInContainer: target ?? source, CgroupPermissions: permissions };
}

export function ulimit(text: string): NonNullable<HostConfig['Ulimits']>[number] {
  const [, name, soft, hard = soft] = /^([a-z]+)=(-?\d{1,20})(?::(-?\d{1,20}))?$/.exec(text) ?? [];
  if (!name) throw expected('NAME=SOFT[:HARD]', text);
  return { Name: name, Soft: Number(soft), Hard: Number(hard) };
}

export const MOST_PORTS = 4096;

function portsIn(range: string): number[] {
  const [first = 0, last = first] = range.split('-').map(integer(0, 65_535).parse);
  if (last < first) throw expected('a range of ports from low to high', range);
  if (last - first >= MOST_PORTS) throw new Error(`the limit is ${MOST_PORTS} ports`);
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}

/** One for each port of a range. */
export function ports(text: string): { port: string; HostIp: string; HostPort: string }[] {
  const syntax =
    /^(?:(?:(?:\[([\da-f:]+)\]|([\d.]*)):)?(\d+(?:-\d+)?|):)?(\d+(?:-\d+)?)(?:\/(tcp|udp|sctp))?$/i;
  const [, ipv6, ipv4 = '', outer = '', inner, protocol = 'tcp'] = syntax.exec(text) ?? [];
  if (!inner) throw expected('[[IP:]HOST_PORT:]PORT[/udp]', text);
  const [inside, outside] = [portsIn(inner), outer ? portsIn(outer) : []];
  if (outer && inside.length > 1 && inside.length !== outside.length)
    throw expected('two ranges of the same length', text);
  return inside.map((port, index) => ({
    port: `${port}/${protocol.toLowerCase()}`,
    HostIp: ipv6 ?? ipv4,
    HostPort: inside.length > 1 ? String(outside[index] ?? '') : outer,
  }));
}

export function mount(text: string): Mount {
  const result: Mount = { Type: 'volume', Target: '' };
  for (const [key, value] of text.split(',').map(pair)) {
    if (key === 'type') result.Type = value;
    else if (/^(source|src)$/.test(key)) result.Source = value;
    else if (/^(target|destination|dst)$/.test(key)) result.Target = value;
    else if (/^(readonly|ro)$/.test(key)) result.ReadOnly = !/^(false|0)$/.test(value);
    else if (key === 'bind-propagation') result.BindOptions = { Propagation: value };
    else if (key === 'tmpfs-size') result.TmpfsOptions = { ...result.TmpfsOptions, SizeBytes: bytes(value) };
    else if (key === 'tmpfs-mode')
      result.TmpfsOptions = { ...result.TmpfsOptions, Mode: fileMode.parse(value) };
    else throw new Error(`its option ${key} is not supported`);
  }
  if (!result.Target.startsWith('/')) throw expected('type=...,source=...,target=/PATH', text);
  return result;
}
