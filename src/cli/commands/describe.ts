import { type Event, eventKind } from '../../../crds/event.js';
import { findKind } from '../../../crds/index.js';
import { type Instance, type InstanceReport, instanceKind } from '../../../crds/instance.js';
import { age } from '../../../crds/kind.js';
import type { CommonStatus, KedgeObject } from '../../../crds/meta.js';
import { describeRole, roleStatusOf } from '../../../crds/role-status.js';
import type { ServiceStatus } from '../../../crds/service.js';
import { toYaml } from '../../manifest/write.js';
import { isEmpty } from '../../util/records.js';
import { indent } from '../../util/text.js';
import type { Cli } from '../context.js';
import { formatTable } from '../output/table.js';
import { print, printable } from '../output/terminal.js';
import { kindsOfTarget, parseNamedTarget } from '../targets.js';
import { eventsAbout } from './events.js';

const EVENTS_SHOWN = 15;
const MARGIN = 2;

const pairs = (record: object | undefined): string =>
  Object.entries(record ?? {})
    .map(([key, value]) => `${key}=${value}`)
    .join(' ');

const section = (title: string, body: string): string[] =>
  body ? [`${title}:\n${indent(body.trimEnd(), ' '.repeat(MARGIN))}`] : [];

function roleOf({ spec, status }: Instance): string | undefined {
  return describeRole(roleStatusOf(spec, status));
}

function summary(object: KedgeObject, status: Partial<ServiceStatus>, now: number): string {
  const { kind, metadata } = object;
  const rows = [
    ['Name:', metadata.name],
    ['Kind:', kind],
    ['Namespace:', metadata.namespace],
    ['Labels:', pairs(metadata.labels)],
    ['Age:', age(metadata.creationTimestamp, now)],
    [
      'Generation:',
      `${metadata.generation}${status.observedGeneration ? ` (observed ${status.observedGeneration})` : ''}`,
    ],
    [
      'Owners:',
      metadata.ownerReferences?.map(({ kind, name }) => `${kind.toLowerCase()}/${name}`).join(', '),
    ],
    ['Deleting since:', metadata.deletionTimestamp],
    ['Finalizers:', findKind(kind) ? undefined : metadata.finalizers?.join(', ')],
    ['Avail:', status.avail && `${status.avail} (overall ${status.overall})`],
    ['Ready:', status.replicas && `${status.replicas.ready}/${status.replicas.wanted}`],
    ['Primary:', status.primary],
    ['Role:', kind === instanceKind.name ? roleOf(object as Instance) : undefined],
    ['Revision:', status.rollout?.revision && `${status.rollout.revision} (${status.rollout.state})`],
    ['Consumers:', status.consumers?.join(', ')],
    ['Data on:', status.dataOn?.join(', ')],
    ['Status:', status.message],
    ['If forced:', status.riskOfForcing],
  ];
  return formatTable(rows.filter((row): row is string[] => Boolean(row[1])));
}

function instanceBody({
  resources,
  failure,
}: Partial<Pick<InstanceReport, 'resources' | 'failure'>>): string {
  const rows = Object.entries(resources ?? {}).flatMap(
    ([rid, { status, type, label, info, restarts, role, log = [] }]) => [
      [
        rid,
        status,
        type,
        [label, pairs({ ...info, ...(role && { role }), ...(restarts && { restarts }) })]
          .filter(Boolean)
          .join('  '),
      ],
      ...log.map(({ level, message }) => ['', '', '', `${level}: ${message}`]),
    ],
  );
  return [
    formatTable(rows, MARGIN) || 'no resources',
    ...section(`The output of ${failure?.rid} ends`, failure?.output ?? ''),
  ].join('\n');
}

export async function describe(
  cli: Cli,
  kindWord: string,
  nameWord: string | undefined,
  options: { namespace?: string },
): Promise<void> {
  const target = parseNamedTarget(kindWord, nameWord, options.namespace, await kindsOfTarget(cli, kindWord));
  const client = await cli.client();
  const object = await client.get({ ...target, kind: target.kind.name });
  const events = eventsAbout(
    target,
    await client.list<Event>({ kind: eventKind.name, namespace: target.namespace }),
  );
  // The fields of a user's kind mean something else, whatever they are called.
  const {
    observedGeneration,
    conditions: told,
    message,
    ...own
  } = (object.status ?? {}) as Partial<CommonStatus>;
  const isCustom = target.kind.definition !== undefined;
  const status = { ...(!isCustom && own), observedGeneration, conditions: told, message } as Partial<
    ServiceStatus & Pick<InstanceReport, 'resources' | 'failure'>
  >;
  const now = Date.now();

  const conditions = (status.conditions ?? []).map((one) => [
    one.type,
    one.status,
    one.reason,
    `for ${age(one.lastTransitionTime, now)}`,
  ]);
  const history = events
    .slice(-EVENTS_SHOWN)
    .map(({ spec }) => [
      `${age(spec.time, now)} ago`,
      spec.type,
      spec.reason,
      spec.by ? `${spec.message} (${spec.by})` : spec.message,
    ]);
  const placement = Object.entries(status.instances ?? {}).flatMap(([node, report]) =>
    report.placement ? [[node, report.placement]] : [],
  );
  const parts = [
    summary(object, status, now),
    ...section('Conditions', formatTable(conditions, MARGIN)),
    ...section('Orders', isEmpty(object.orders) ? '' : toYaml(object.orders)),
    ...section('Placement', formatTable(placement, MARGIN)),
    ...section('Resources', status.resources ? instanceBody(status) : ''),
    ...Object.entries(status.instances ?? {}).flatMap(([node, report]) =>
      section(
        `Instance on ${node} (${[report.avail, report.state, describeRole(report)].filter(Boolean).join(', ')})`,
        instanceBody(report),
      ),
    ),
    ...section('Spec', isEmpty(object.spec) ? '' : toYaml(object.spec)),
    ...section('Status', isCustom && !isEmpty(own) ? toYaml(own) : ''),
    ...section('Events', formatTable(history, MARGIN)),
  ];
  print(printable(parts.join('\n\n')));
}
