import { quoteShellWord } from '../../config/language/words.js';
import type { Field } from '../field.js';
import type { Draft } from './draft.js';
import type { Stack } from './stack.js';

// Services find each other as they do under Compose: on a network of the engine's, whose resolver knows their names.

const BINDING_OPTION = 'com.docker.network.bridge.host_binding_ipv4';

interface Network {
  name: string;
  isExternal: boolean;
  declaration?: Field;
}

/** A service's networks by their names in the file, each with its settings there. */
function membershipsOf(service: Field): Map<string, Field> {
  if (service.get('network_mode')) return new Map();
  const listed = service.get('networks')?.mapping();
  return listed?.size ? listed : new Map([['default', service.with(null)]]);
}

function networkOf(key: string, user: Field, stack: Stack): Network {
  const isImplied = key === 'default' && !stack.project.root.get('networks')?.mapping().has(key);
  const declaration = isImplied ? undefined : stack.declared('networks', key, user);
  return { ...stack.engineName(key, declaration), declaration };
}

function networksOf(service: Field, stack: Stack): (Network & { settings: Field })[] {
  return [...membershipsOf(service)].map(([key, settings]) => ({
    ...networkOf(key, settings, stack),
    settings,
  }));
}

/** A container starts on one network, so the project's networks that a service links become one. */
function linkedWith(start: Network, stack: Stack): Network[] {
  const groups = [...stack.project.services.values()].map((service) =>
    networksOf(service, stack).filter(({ isExternal }) => !isExternal),
  );
  const linked = new Set([start.name]);
  for (const name of linked)
    for (const group of groups)
      if (group.some((one) => one.name === name)) for (const one of group) linked.add(one.name);
  return [...new Map(groups.flat().map((one) => [one.name, one])).values()].filter(({ name }) =>
    linked.has(name),
  );
}

function creationFlags(networks: Network[]): string[] {
  const [only] = networks.length === 1 ? networks : [];
  const declaration = only?.declaration;
  const flag = (name: string, field: Field | undefined): string[] =>
    field ? [`--${name}=${field.text()}`] : [];
  const ranges = declaration?.get('ipam')?.get('config')?.items() ?? [];
  for (const driver of networks.map((one) => one.declaration?.get('driver')))
    if (driver?.value === 'bridge') driver.dismiss();
  const driver = declaration?.get('driver');
  return [
    ...flag('driver', driver?.value === 'bridge' ? undefined : driver),
    ...[...(declaration?.get('driver_opts')?.mapping() ?? [])].map(
      ([key, value]) => `--opt=${key}=${value.text()}`,
    ),
    ...ranges.flatMap((range) => [
      ...flag('subnet', range.get('subnet')),
      ...flag('ip-range', range.get('ip_range')),
      ...flag('gateway', range.get('gateway')),
    ]),
    ...(declaration?.get('enable_ipv6')?.boolean() ? ['--ipv6'] : []),
    ...(networks.map((one) => one.declaration?.get('internal')?.boolean()).every(Boolean)
      ? ['--internal']
      : []),
  ];
}

/** Has the network made before the start, and gives its name. */
function provide(draft: Draft, networks: Network[]): string {
  const { engine } = draft.stack.options;
  // Not the name of one of its parts, as Compose may have left that behind with other settings.
  const name = networks.length > 1 ? `${networks[0]?.name}_joined` : (networks[0]?.name ?? '');
  const create = [engine, 'network', 'create', ...creationFlags(networks), name]
    .map(quoteShellWord)
    .join(' ');
  const script = `${engine} network inspect ${name} >/dev/null 2>&1 || ${create}`;
  // Docker makes two networks of one name if two services ask at once.
  draft.required.add(`flock {var}/networks.lock sh -c ${quoteShellWord(script)}`);
  return name;
}

/** What decides where a service's ports are published, which joining networks must not change. */
export interface Exposure {
  /** None of its networks published ports, but the joined one would. */
  wasClosed: boolean;
  /** For a port that names none: each network's address, with '' for all and undefined for an unknown one. */
  addresses: (string | undefined)[];
}

function publishes({ declaration }: Network): boolean {
  const driver = declaration?.get('driver')?.value;
  return !declaration?.get('internal')?.boolean() && driver !== 'macvlan' && driver !== 'ipvlan';
}

export function exposureOf({ service, stack }: Draft): Exposure {
  const all = networksOf(service, stack);
  const own = all.filter(({ isExternal }) => !isExternal);
  const linked = own[0] ? linkedWith(own[0], stack) : [];
  const isOpened = linked.length > 1 && !own.some(publishes) && !creationFlags(linked).includes('--internal');
  if (isOpened) return { wasClosed: own.length === all.length, addresses: [undefined] };
  const addresses = own
    .filter(publishes)
    .map(({ declaration }) => declaration?.get('driver_opts')?.get(BINDING_OPTION)?.text() ?? '')
    .map((address) => (address === '0.0.0.0' ? '' : address));
  return { wasClosed: false, addresses: addresses.length > 0 ? [...new Set(addresses)] : [''] };
}

/** The other names that `links` of any service give this one. */
function linkAliases({ name, stack }: Draft): string[] {
  return [...stack.project.services.values()]
    .flatMap((service) => service.get('links')?.texts() ?? [])
    .map((link) => link.split(':'))
    .flatMap(([target, alias]) => (target === name && alias ? [alias] : []));
}

export function convertNetworks(draft: Draft): void {
  const { service, stack } = draft;
  const all = networksOf(service, stack);
  const own = all.filter(({ isExternal }) => !isExternal);
  const atStart = own.length > 0 ? own : all.slice(0, 1);
  const [first] = atStart;
  if (!first) return;
  const aliasesOn = ({ settings }: { settings: Field }): string[] => [
    draft.name,
    ...(settings.get('aliases')?.texts() ?? []),
  ];
  const linked = first.isExternal ? [first] : linkedWith(first, stack);
  const name = first.isExternal ? first.name : provide(draft, linked);
  draft.flag('network', name, service);
  for (const alias of [...atStart.flatMap(aliasesOn), ...linkAliases(draft)])
    draft.flag('network-alias', alias, service);
  if (own.length > 1) {
    const hasInternal = linked.some(({ declaration }) => declaration?.get('internal')?.boolean());
    const isOpened = hasInternal && !creationFlags(linked).includes('--internal');
    stack.warn(
      service.need('networks'),
      `a container starts on one network, so ${linked.map((one) => one.name).join(' and ')} become ${name}, on which all their services reach each other${isOpened ? ' and the outside' : ''}`,
    );
  }
  for (const [key, flag] of linked.length === 1
    ? ([
        ['ipv4_address', 'ip'],
        ['ipv6_address', 'ip6'],
      ] as const)
    : []) {
    const address = first.settings.get(key);
    if (address) draft.flag(flag, address.text(), address);
  }
  for (const network of all)
    if (!atStart.includes(network)) draft.laterNetworks.set(network.name, aliasesOn(network));
}

/** The command that joins a running container to its further networks. A kept one may be on them already. */
export function joinCommand({ laterNetworks, stack }: Draft, container: string): string {
  const { engine } = stack.options;
  return [...laterNetworks]
    .map(([network, aliases]) => {
      const flags = aliases.map((alias) => quoteShellWord(`--alias=${alias}`)).join(' ');
      const ends = `${network} ${quoteShellWord(container)}`;
      return `(${engine} network disconnect ${ends} 2>/dev/null; ${engine} network connect ${flags} ${ends})`;
    })
    .join(' && ');
}
