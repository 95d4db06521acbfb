import { type Role, roleSchema } from '../../../crds/replication.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { hasCode } from '../../errors.js';
import { type Endpoint, EndpointRole, EndpointState } from '../../gen/kedge/v1/endpoint_service.js';
import { type Cli, UsageError } from '../context.js';
import type { Format } from '../output/formats.js';
import { rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { print, tell, tellDisconnected, write } from '../output/terminal.js';
import { parseTarget } from '../targets.js';

// `kedge get endpoints`. They are a view of the instances, and no kind of object.

interface Options {
  namespace?: string;
  allNamespaces?: boolean;
  selector?: string;
  format: Format;
  sort<T>(items: T[]): T[];
  headers?: boolean;
  watch?: boolean;
  role?: Role;
}

const STATES: Partial<Record<EndpointState, string>> = {
  [EndpointState.READY]: 'ready',
  [EndpointState.LEAVING]: 'leaving',
};
const ROLES = { primary: EndpointRole.PRIMARY, replica: EndpointRole.REPLICA };
const HEADER = ['NAMESPACE', 'SERVICE', 'NODE', 'ADDRESS', 'PORT', 'STATE', 'ROLE'];

function itemsOf(namespace: string | undefined, endpoints: readonly Endpoint[]) {
  return endpoints.map(({ service, node, address, port, state, role }) => ({
    namespace,
    service,
    node,
    address,
    port: port || undefined,
    state: STATES[state] ?? 'unready',
    ready: state === EndpointState.READY,
    role: roleSchema.options.find((one) => ROLES[one] === role),
  }));
}

type Item = ReturnType<typeof itemsOf>[number];

function rowsOf(items: readonly Item[], showsNamespace: boolean): string[][] {
  const hasRoles = items.some(({ role }) => role);
  const rows = items.map(({ namespace = '', service, node, address, port, state, role }) => [
    namespace,
    service,
    node,
    address,
    String(port ?? '-'),
    state,
    role ?? '-',
  ]);
  return [HEADER, ...rows].map((row) => row.slice(showsNamespace ? 0 : 1, hasRoles ? undefined : -1));
}

function printItems(found: Item[], { format, sort, headers, watch, allNamespaces = false }: Options): void {
  const items = sort(found);
  if (format.type === 'text') {
    write(format.render({ items }));
    return;
  }
  const columns = format.type === 'table' ? format.columns : undefined;
  const rows = columns
    ? [
        columns.map(({ header }) => header),
        ...items.map((item) => columns.map((column) => column.cell(item, 0))),
      ]
    : rowsOf(items, allNamespaces);
  if (watch && format.type === 'yaml') print('---');
  const render = rendererFor({ output: watch && format.type === 'json' ? 'jsonline' : format.type });
  render({ items }, () => formatTable(rows.slice(headers === false ? 1 : 0)) + (watch ? '\n' : ''));
}

async function follow(cli: Cli, ref: { namespace: string; name: string }, options: Options): Promise<void> {
  const { role } = options;
  for await (const event of (await cli.client()).watchEndpoints(ref, { role: role && ROLES[role] })) {
    if (event.type === 'disconnected') tellDisconnected(event.reason);
    else printItems(itemsOf(ref.namespace, event.endpoints), options);
  }
}

async function ofAll(cli: Cli, filter: { namespace: string; name?: string; labelSelector?: string }) {
  const client = await cli.client();
  const services = await client.list<Service>({ kind: serviceKind.name, ...filter });
  const uids = new Set(services.map(({ metadata }) => metadata.uid));
  const lists = services
    .filter(({ metadata }) => !uids.has(metadata.scalerUid ?? ''))
    .map(({ metadata: { namespace, name } }) =>
      client.endpoints.list({ ref: { namespace, name } }).then(
        ({ endpoints }) => itemsOf(namespace, endpoints),
        (error: unknown) => (hasCode(error, 'not-found') ? [] : Promise.reject(error)),
      ),
    );
  return (await Promise.all(lists)).flat();
}

export async function getEndpoints(cli: Cli, nameWord: string | undefined, options: Options): Promise<void> {
  const { format, selector, role, allNamespaces = false } = options;
  if (format.type === 'ini' || format.type === 'name')
    throw new UsageError(`endpoints have no ${format.type} form; use table, json or yaml`);
  const { namespace, name } = parseTarget(serviceKind.short, nameWord, options.namespace);
  const ref = name && !allNamespaces && !selector ? { namespace, name } : undefined;
  if (options.watch) {
    if (!ref) throw new UsageError('--watch follows the endpoints of one service; give its name alone');
    return follow(cli, ref, options);
  }
  const all = ref
    ? itemsOf(
        namespace,
        (await (await cli.client()).endpoints.list({ ref, role: role && ROLES[role] })).endpoints,
      )
    : await ofAll(cli, { namespace: allNamespaces ? '' : namespace, name, labelSelector: selector });
  const items = all.filter((item) => !role || item.role === role);
  if (items.length === 0 && format.type === 'table')
    return tell(`no endpoints found, as no ${role ?? 'instance'} is running`);
  printItems(items, options);
}
