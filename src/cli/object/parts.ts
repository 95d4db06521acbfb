import type { ResourceStatus } from '../../../crds/instance.js';
import type { Service } from '../../../crds/service.js';
import { isChosen, isFiltering, type ResourceFilter } from '../../config/selector/resources.js';
import { KedgeError } from '../../errors.js';
import type { Cli } from '../context.js';
import { nameOf } from '../each-object.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { type Selection, selectedOfKinds } from './selection.js';

// Lists of the parts of services, as their statuses have them.

type Options = Selection & RenderOptions & ResourceFilter;

async function instancesOf(cli: Cli, options: Options, action: string) {
  const services = (await selectedOfKinds(cli, options, ['svc', 'vol'], action)) as Service[];
  return services.flatMap((service) =>
    Object.entries(service.status?.instances ?? {})
      .filter(([node]) => (options.node?.toLowerCase() ?? node) === node)
      .map(([node, data]) => ({ meta: { object: nameOf(service), node }, data })),
  );
}

interface ResourceItem {
  meta: { object: string; node: string; rid: string };
  data: ResourceStatus;
}

async function resourcesOf(cli: Cli, options: Options, action: string): Promise<ResourceItem[]> {
  const all = (await instancesOf(cli, options, action)).flatMap(({ meta, data: { resources } }) =>
    Object.entries(resources).map(([rid, data]) => ({ meta: { ...meta, rid }, data })),
  );
  if (!isFiltering(options)) return all;
  const chosen = all.filter(({ meta: { rid }, data }) => isChosen({ ...data, rid }, options));
  if (chosen.length === 0) throw new KedgeError('not-found', 'no resource matches');
  return chosen;
}

export async function instances(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const items = await instancesOf(cli, options, 'instance ls');
  const rows = items.map(({ meta, data }) => [meta.object, meta.node, data.avail, data.state, data.message]);
  render(items, () => formatTable([['OBJECT', 'NODE', 'AVAIL', 'STATE', 'MESSAGE'], ...rows]));
}

export async function resources(cli: Cli, options: Options & { onlyStatus?: boolean }): Promise<void> {
  const render = rendererFor(options);
  // OpenSVC 2 tells of this node's resource.
  const node =
    options.node ?? (options.onlyStatus ? (await (await cli.client()).daemon.status({})).node : undefined);
  const items = await resourcesOf(cli, { ...options, node }, 'resource ls');
  const rows = items.map(({ meta, data }) => [
    meta.object,
    meta.node,
    meta.rid,
    data.type,
    data.status,
    data.label,
  ]);
  render(items, () =>
    options.onlyStatus
      ? items.map(({ data }) => data.status).join('\n')
      : formatTable([['OBJECT', 'NODE', 'RID', 'TYPE', 'STATUS', 'LABEL'], ...rows]),
  );
}

export async function devices(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const items = (await resourcesOf(cli, options, 'print devs')).flatMap(({ meta, data: { type, info } }) =>
    String(info?.exposed_devs ?? '')
      .split(' ')
      .filter(Boolean)
      .map((device) => ({ meta, data: { type, device } })),
  );
  const rows = items.map(({ meta, data }) => [meta.object, meta.node, meta.rid, data.type, data.device]);
  render(items, () => formatTable([['OBJECT', 'NODE', 'RID', 'TYPE', 'DEVICE'], ...rows]));
}
