import type { ResourceStatus } from '../../../crds/instance.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { type Node, nodeKind } from '../../../crds/node.js';
import { describeRole } from '../../../crds/role-status.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { runnableKind } from '../../../crds/volume.js';
import { refOf } from '../../client/client.js';
import { ordersOn } from '../../config/orders.js';
import { fromWire } from '../../wire/objects.js';
import type { Cli } from '../context.js';
import { Reported } from '../context.js';
import { forEachObject, nameOf } from '../each-object.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { objectSummary, statusDocument } from '../output/status-document.js';
import { formatTable, Table } from '../output/table.js';
import { print } from '../output/terminal.js';
import { type Selection, selectedObjects, selectedOfKinds, theOnly } from './selection.js';

type Options = Selection & RenderOptions;

const REFRESH_WAIT_MS = 3_600_000;

export async function ls(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  const isEveryNode = options.word === 'node' && !options.node;
  const objects = await (isEveryNode
    ? (await cli.client()).list({ kind: nodeKind.name })
    : selectedObjects(cli, options));
  const items = objects.map((object) => ({ meta: { object: nameOf(object) }, data: objectSummary(object) }));
  render(items, () => objects.map(nameOf).join('\n'));
}

export async function frozen(cli: Cli, options: Selection): Promise<void> {
  const object = theOnly(await selectedOfKinds(cli, options, ['svc', 'vol', 'node'], 'frozen'), 'frozen');
  const { node } = await (await cli.client()).daemon.status({});
  const isFrozen = runnableKind(object.kind)
    ? ordersOn((object as Service).orders, node).frozen
    : (object as Node).orders?.frozen;
  print(isFrozen ? 'frozen' : 'unfrozen');
  if (!isFrozen) throw new Reported();
}

export async function nodeVersion(cli: Cli, options: Selection): Promise<void> {
  const { status } = theOnly(await selectedObjects(cli, options), 'version') as Node;
  print(status?.version ?? 'unknown');
}

/** Running, monitored, disabled, optional, encap, not provisioned, standby: a letter each, or a dot. */
function flagsOf({ runs, monitor, disable, optional, encap, provisioned, standby }: ResourceStatus): string {
  const flags = [runs?.running, monitor, disable, optional, encap, provisioned === false, standby];
  return flags.map((isSet, index) => (isSet ? 'RMDOEPS'[index] : '.')).join('');
}

function resourceRows(resources: [string, ResourceStatus][], trunk: string): string[][] {
  return resources.flatMap(([rid, resource], index) => {
    const isLast = index === resources.length - 1;
    const notes = (resource.log ?? []).map(({ level, message }) => [
      `${trunk}${isLast ? '' : '|'}`,
      '',
      '',
      `${level}: ${message}`,
    ]);
    return [
      [
        `${trunk}${isLast ? "'" : '|'}- ${rid}`,
        flagsOf(resource),
        resource.status,
        `${resource.type} ${resource.label}${resource.role ? ` (role ${resource.role})` : ''}`,
      ],
      ...notes,
    ];
  });
}

function instanceTree(node: string, instance: ServiceStatus['instances'][string]): string[][] {
  const all = Object.entries(instance.resources);
  const accessory = all.filter(([rid, { optional }]) => optional || /^(task|sync)#/.test(rid));
  const notes = [
    `on ${node}`,
    describeRole(instance),
    instance.state,
    instance.frozen && 'frozen',
    instance.snoozedUntil && `snoozed until ${instance.snoozedUntil}`,
  ];
  return [
    ['overall', '', instance.overall, notes.filter(Boolean).join(', ')],
    [accessory.length > 0 ? '|- avail' : "'- avail", '', instance.avail],
    ...resourceRows(
      all.filter((entry) => !accessory.includes(entry)),
      accessory.length > 0 ? '|  ' : '   ',
    ),
    ...(accessory.length > 0 ? [["'- accessory"], ...resourceRows(accessory, '   ')] : []),
  ];
}

function statusTree(object: KedgeObject): string {
  const { status } = object as Service;
  const rows = Object.entries(status?.instances ?? {}).flatMap(([node, instance]) =>
    instanceTree(node, instance),
  );
  return [formatTable([[nameOf(object), status?.message ?? '']]), new Table({ gap: ' ' }).format(rows)]
    .filter(Boolean)
    .join('\n');
}

export async function printStatus(cli: Cli, options: Options & { refresh?: boolean }): Promise<void> {
  const render = rendererFor(options);
  const client = await cli.client();
  const { results, finish } = await forEachObject(await selectedObjects(cli, options), async (object) => {
    if (!options.refresh || !runnableKind(object.kind)) return object;
    return fromWire(
      (await client.actions.refresh({ ref: refOf(object) }, { timeoutMs: REFRESH_WAIT_MS })).object,
    );
  });
  const documents = results.map(statusDocument);
  render(documents.length === 1 ? documents[0] : documents, () => results.map(statusTree).join('\n\n'));
  finish();
}

export function localTime(timestamp: string | undefined): string {
  return timestamp ? new Date(timestamp).toLocaleString('sv-SE') : '-';
}

export async function printSchedule(cli: Cli, options: Options): Promise<void> {
  const render = rendererFor(options);
  // A node has no schedule of its own, so that of all the services on it is shown.
  const [only] = options.word === 'node' ? await selectedObjects(cli, options) : [];
  const services = (await (only
    ? selectedObjects(cli, { word: 'all' })
    : selectedOfKinds(cli, options, ['svc', 'vol'], 'print schedule'))) as Service[];
  const entries = services.flatMap((service) =>
    Object.entries(service.status?.instances ?? {})
      .filter(([node]) => !only || only.metadata.name === node)
      .flatMap(([node, { resources }]) =>
        Object.entries(resources).flatMap(([rid, { runs }]) => {
          const times = {
            last_run_at: runs?.lastAt,
            last_result: runs?.lastResult,
            next_run_at: runs?.nextAt,
          };
          return runs
            ? {
                object: nameOf(service),
                node,
                action: 'run',
                key: `${rid}.schedule`,
                schedule: runs.schedule ?? '',
                ...times,
              }
            : [];
        }),
      ),
  );
  const rows = entries.map((entry) => [
    entry.object,
    entry.node,
    entry.key,
    localTime(entry.last_run_at),
    localTime(entry.next_run_at),
    entry.schedule || '-',
    entry.last_result ?? '',
  ]);
  render(entries, () =>
    formatTable([['OBJECT', 'NODE', 'KEY', 'LAST RUN', 'NEXT RUN', 'SCHEDULE', 'LAST RESULT'], ...rows]),
  );
}
