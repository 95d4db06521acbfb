import { type Role, roleSchema } from '../../../crds/replication.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { hasCode } from '../../errors.js';
import { type Endpoint, EndpointRole, EndpointState } from '../../gen/kedge/v1/endpoint_service.js';
import { type Cli, UsageError } from '../context.js';
import { rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { print, tell, tellDisconnected } from '../output/terminal.js';
import { parseTarget } from '../targets.js';

// `kedge get endpoints`. They are a view of the instances, and no kind of object.

interface Options {
  namespace?: string;
  allNamespaces?: boolean;
  selector?: string;
  output: string;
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

function tableOf(items: readonly Item[], showsNamespace: boolean): string {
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
  return formatTable(
    [HEADER, ...rows].map((row) => row.slice(showsNamespace ? 0 : 1, hasRoles ? undefined : -1)),
  );
}

async function follow(
  cli: Cli,
  ref: { namespace: string; name: string },
  { output, role }: Options,
): Promise<void> {
  const render = rendererFor({ output: output === 'json' ? 'jsonline' : output });
  for await (const event of (await cli.client()).watchEndpoints(ref, { role: role && ROLES[role] })) {
    if (event.type === 'disconnected') {
      tellDisconnected(event.reason);
      continue;
    }
    const items = itemsOf(ref.namespace, event.endpoints);
    if (output === 'yaml') print('---');
    render({ items }, () => `${tableOf(items, false)}\n`);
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
  const { output, selector, role, allNamespaces = false } = options;
  if (output === 'ini') throw new UsageError('endpoints have no ini form; use table, json or yaml');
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
  if (items.length === 0 && output === 'table')
    return tell(`no endpoints found, as no ${role ?? 'instance'} is running`);
  rendererFor({ output })({ items }, () => tableOf(items, allNamespaces));
}
