import { posix } from 'node:path';
import { Field } from './field.js';

// How a later file, or a service that extends another, changes what came before.

const PAIRS = ['environment', 'labels', 'sysctls'];
const NAMES = ['depends_on', 'networks'];
const LISTS = ['env_file', 'dns', 'dns_search', 'tmpfs'];
const REPLACED = ['command', 'entrypoint', 'test'];

function pairOf(item: Field): [string, Field] {
  const text = item.privateText();
  const at = text.indexOf('=');
  if (at === 0 || text === '') throw item.fault('expected NAME=VALUE');
  return at < 0 ? [text, item.with(null)] : [text.slice(0, at), item.with(text.slice(at + 1))];
}

function longForm(key: string, field: Field): Field {
  if (LISTS.includes(key) && typeof field.value === 'string') return field.with([field]);
  if (key === 'extra_hosts' && field.isMapping) {
    const hosts = [...field.mapping()].flatMap(([host, ips]) =>
      ips.items().map((ip) => ip.with(`${host}=${ip.text()}`)),
    );
    return field.with(hosts);
  }
  if (!Array.isArray(field.value)) return field;
  if (PAIRS.includes(key)) return field.with(new Map(field.value.map(pairOf)));
  return NAMES.includes(key)
    ? field.with(new Map(field.value.map((item) => [item.text(), item.with(null)])))
    : field;
}

/** Gives each attribute that has two forms the same one, so that they can be merged. */
export function normalized(service: Field): Field {
  return service.with(new Map([...service.mapping()].map(([key, field]) => [key, longForm(key, field)])));
}

/** Two items of a list with the same identity are one, and the later counts. */
function identityOf(key: string, item: Field): unknown {
  const { value } = item;
  const textAt = (name: string): unknown => (value instanceof Map ? value.get(name)?.value : undefined);
  if (key === 'volumes' || key === 'devices') {
    const target = typeof value === 'string' ? (value.split(':')[1] ?? value) : textAt('target');
    return typeof target === 'string' ? posix.resolve('/', target) : item;
  }
  if (key === 'secrets' || key === 'configs')
    return posix.resolve(
      key === 'secrets' ? '/run/secrets' : '/',
      String(textAt('target') ?? textAt('source') ?? value),
    );
  if (value instanceof Map)
    return JSON.stringify([...value].map(([name, child]) => [name, child.value]).sort());
  return value;
}

export function merged(base: Field | undefined, over: Field, key = ''): Field {
  if (!base || over.origin.tag || (REPLACED.includes(key) && !over.isMapping)) return over;
  if (over.value === null && typeof base.value !== 'string') return base;
  if (Array.isArray(base.value) && Array.isArray(over.value)) {
    const items = new Map([...base.value, ...over.value].map((item) => [identityOf(key, item), item]));
    return base.with([...items.values()]);
  }
  if (!(base.value instanceof Map && over.value instanceof Map)) return over;
  const fields = new Map(base.value);
  for (const [name, field] of over.value) {
    if (field.origin.tag === '!reset') fields.delete(name);
    else fields.set(name, merged(fields.get(name), field, name));
  }
  return new Field(fields, over.origin);
}
