import { age } from '../../../crds/kind.js';
import { type Node, nodeKind } from '../../../crds/node.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { runnableKind } from '../../../crds/volume.js';
import type { KedgeClient } from '../../client/client.js';
import { formatPath, pathOf } from '../../config/language/object-path.js';
import { hasCode, messageOf, StoreUnavailable } from '../../errors.js';
import type { DescribeResponse } from '../../gen/kedge/v1/cluster_service.js';
import type { StatusResponse, Usage } from '../../gen/kedge/v1/daemon_service.js';
import { Notifier } from '../../util/notifier.js';
import { getOrAdd, own } from '../../util/records.js';
import { settlesWithin, sleep } from '../../util/time.js';
import type { Cli } from '../context.js';
import { instanceMarkers, serviceMarkers } from '../output/markers.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { statusDocument, topologyOf } from '../output/status-document.js';
import { formatTable } from '../output/table.js';
import { redraw, tell } from '../output/terminal.js';
import { within } from '../targets.js';

export interface MonOptions extends RenderOptions {
  watch?: boolean;
  stats?: boolean;
  selector?: string;
  namespace?: string;
}

interface Overview {
  daemon: StatusResponse;
  nodes: Node[];
  /** Only root sees it. */
  cluster?: DescribeResponse;
  services: Service[];
  usages?: Usage[];
  /** The nodes that those leave out, and why. */
  unheard?: Record<string, string>;
}

/** A burst of changes is drawn once. */
const REDRAW_MS = 100;
/** For usage and links, which no watch tells of. */
const POLL_MS = 1000;

async function look(
  client: KedgeClient,
  { stats, namespace, selector = '*,*/vol/*' }: MonOptions,
): Promise<Overview> {
  const daemon = await client.daemon.status({}, { timeoutMs: 10_000 });
  const [cluster, nodes, objects, usage] = await Promise.all([
    client.cluster.describe({ isBrief: true }).catch(() => undefined),
    client.list<Node>({ kind: nodeKind.name }),
    client.select({ selectors: [selector], namespace }),
    stats ? client.daemon.usage({ allNodes: true }) : undefined,
  ]);
  return {
    daemon,
    nodes,
    cluster: cluster?.isClustered ? cluster : undefined,
    services: within(namespace, [selector], objects).filter(({ kind }) => runnableKind(kind)) as Service[],
    usages: usage?.usages,
    unheard: usage?.unheard,
  };
}

/** Summed over the nodes. */
function usageCells(usages: Map<string, Usage[]> | undefined, path: string): string[] {
  if (!usages) return [];
  const total = (field: 'processes' | 'cpuSeconds' | 'residentBytes'): number =>
    (usages.get(path) ?? []).reduce((sum, usage) => sum + usage[field], 0);
  return [
    String(total('processes')),
    `${total('cpuSeconds').toFixed(1)}s`,
    `${(total('residentBytes') / 2 ** 20).toFixed(1)}m`,
  ];
}

/** Of the daemons, only this node's has a row. */
function byPath(list: readonly Usage[], here: string): Map<string, Usage[]> {
  const usages = new Map<string, Usage[]>();
  for (const usage of list.filter(({ path, node }) => path || !node || node === here))
    getOrAdd(usages, usage.path, () => []).push(usage);
  return usages;
}

/** Two rows a link, as this node sees it. */
function linkRows(
  { node, members }: DescribeResponse,
  names: readonly string[],
  blanks: string[],
): string[][] {
  const linksOf = (name: string) => members.find((member) => member.name === name)?.links ?? [];
  return linksOf(node).flatMap(({ name: link, address }) =>
    (['receives', 'sends'] as const).map((way) => {
      const states = names.map((name) =>
        name === node ? undefined : linksOf(name).find((one) => one.name === link)?.[way],
      );
      const cells = states.map((state) => (state === undefined ? '/' : 'XO'.charAt(Number(state))));
      return [
        ` ${link}.${way === 'receives' ? 'rx' : 'tx'}`,
        'running',
        way === 'receives' ? address : '',
        ...blanks,
        '|',
        ...cells,
      ];
    }),
  );
}

function nodeState(name: string, { nodes, cluster }: Overview): string {
  const { drained, frozen } = nodes.find(({ metadata }) => metadata.name === name)?.orders ?? {};
  const { state = 'up', isWitness } = cluster?.members.find((member) => member.name === name) ?? {};
  return [state + (frozen ? '*' : ''), drained && 'drained', isWitness && 'witness']
    .filter(Boolean)
    .join(' ');
}

function draw(overview: Overview): string {
  const { daemon, nodes, cluster, services, usages: list } = overview;
  const usages = list && byPath(list, daemon.node);
  // Only root sees the Nodes.
  const names =
    nodes.length > 0
      ? nodes.map(({ metadata }) => metadata.name)
      : [
          ...new Set([
            daemon.node,
            ...services.flatMap(({ status }) => Object.keys(status?.instances ?? {})),
          ]),
        ].sort();
  const blanks = usages ? ['', '', ''] : [];
  const header = (title: string, extra = blanks): string[] => [title, '', '', ...extra, '', ...names];
  const usageHeaders = usages ? ['procs', 'cpu', 'mem'] : [];
  const here = (text: string): string[] => names.map((name) => (name === daemon.node ? text : '/'));
  const loadOf = (name: string): string => {
    const member = cluster?.members.find(
      (one) => one.name === name && one.links.some(({ receives }) => receives),
    );
    return (name === daemon.node ? daemon : member)?.loadAverage.toFixed(1) ?? '/';
  };
  const serviceRows = services.map((service) => {
    const path = formatPath(pathOf(service));
    const cells = names
      .map((name) => own(service.status?.instances, name))
      .map((instance) => (instance ? instanceMarkers(instance) : ''));
    return [
      ` ${path}`,
      serviceMarkers(service),
      topologyOf(service),
      ...usageCells(usages, path),
      '|',
      ...cells,
    ];
  });
  const table = formatTable([
    header('Threads', usageHeaders),
    [' daemon', 'running', `pid ${daemon.pid}`, ...usageCells(usages, ''), '|', ...here('O')],
    ...(cluster ? linkRows(cluster, names, blanks) : []),
    [],
    header('Nodes'),
    [' 15m', '', '', ...blanks, '|', ...names.map(loadOf)],
    ...(cluster || nodes[0]?.orders?.frozen
      ? [[' state', '', '', ...blanks, '|', ...names.map((name) => nodeState(name, overview))]]
      : []),
    [
      ' version',
      '',
      '',
      ...blanks,
      '|',
      ...names.map((_, index) => nodes[index]?.status?.version ?? daemon.version),
    ],
    [],
    header('Services', usageHeaders),
    ...serviceRows,
  ]);
  return [
    table,
    ...Object.entries(overview.unheard ?? {}).map(([node, why]) => `${node} is not counted: ${why}`),
  ].join('\n');
}

function documentOf({ daemon, nodes, cluster, services, usages }: Overview, cli: Cli): object {
  return {
    ...daemon,
    socket: cli.paths.socket,
    cluster,
    nodes: Object.fromEntries(
      nodes.map(({ metadata, status }) => [
        metadata.name,
        { labels: metadata.labels, version: status?.version },
      ]),
    ),
    objects: Object.fromEntries(
      services.map((service) => [formatPath(pathOf(service)), statusDocument(service)]),
    ),
    usages,
  };
}

export async function mon(cli: Cli, options: MonOptions): Promise<void> {
  const render = rendererFor(options);
  const client = await cli.client();
  let overview = await look(client, options);
  if (!options.watch)
    return render(
      () => documentOf(overview, cli),
      () => draw(overview),
    );

  const changes = new Notifier();
  let isStale = false;
  const following = (async () => {
    for await (const _ of client.watch({ kind: serviceKind.name })) {
      isStale = true;
      changes.notify();
    }
  })();
  for (let drawn = '', lost = ''; ; ) {
    const picture = lost || draw(overview);
    if (picture !== drawn)
      render(
        () => documentOf(overview, cli),
        () => {
          redraw(picture);
          return '';
        },
      );
    drawn = picture;
    await settlesWithin(
      Promise.race([following, changes.until(() => isStale)]),
      options.stats || overview.cluster ? POLL_MS : Number.POSITIVE_INFINITY,
    );
    await sleep(REDRAW_MS);
    isStale = false;
    try {
      [overview, lost] = [await look(client, options), ''];
    } catch (error) {
      if (!hasCode(error, 'unavailable')) throw error;
      lost = messageOf(error);
    }
  }
}

export async function daemonStatus(cli: Cli, options: MonOptions): Promise<void> {
  const render = rendererFor(options);
  const client = await cli.client();
  const overview = await look(client, options).catch(async (error: unknown): Promise<Overview> => {
    if (!(error instanceof StoreUnavailable)) throw error;
    tell(`warning: ${error.message}`);
    return { daemon: await client.daemon.status({}), nodes: [], services: [] };
  });
  const { daemon } = overview;
  const facts = [
    ['Daemon:', `running for ${age(daemon.startedAt, Date.now())} (pid ${daemon.pid})`],
    ['Node:', daemon.node],
    ['Listener:', daemon.listenAddress || 'off'],
    ['Metrics:', daemon.metricsAddress ? `http://${daemon.metricsAddress}/metrics` : 'off'],
    ...(daemon.webhookAddress ? [['Webhook:', `http://${daemon.webhookAddress}/hooks/SOURCE`]] : []),
    ...(client.isLocal
      ? [
          ['Socket:', cli.paths.socket],
          ['Log:', cli.paths.daemonLog],
        ]
      : []),
  ];
  render(
    () => documentOf(overview, cli),
    () => `${formatTable(facts)}\n\n${draw(overview)}`,
  );
}
