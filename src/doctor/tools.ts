import { gitSourceKind } from '../../crds/source.js';
import type { Catalog } from '../config/catalog.js';
import { formatPath, ownerPath } from '../config/language/object-path.js';
import { describeMissing } from '../host/system/tools.js';
import { PACKAGES, type Tool } from '../util/packages.js';
import { error, type Finding, note, ok, orElse, some } from './finding.js';
import type { Survey } from './survey.js';

/** Any one of the tools will do. */
interface Need {
  tools: readonly Tool[];
  by: string;
}

const OF_THE_DAEMON: Tool[] = ['flock', 'prlimit', 'setpriv', 'getent'];

/** Spares count, as a tool that only the standby lacks is otherwise missed at the failover. */
function needsOf({ daemon, cluster, instances, objects }: Survey, catalog: Catalog): Need[] {
  const ofResources = instances
    .filter(({ spec }) => spec.node === daemon.node)
    .flatMap((instance) =>
      Object.values(instance.status?.resources ?? {})
        .flatMap(({ type, disable, reserved }) =>
          disable ? [] : reserved ? ['sg_persist' as const] : (catalog.driver(type)?.tools ?? []),
        )
        .map((tools): Need => ({ tools: [tools].flat(), by: formatPath(ownerPath(instance)) })),
    );
  const ofSources = objects
    .filter(({ kind }) => kind === gitSourceKind.name)
    .map(({ metadata }): Need => ({ tools: ['git'], by: `gitsource/${metadata.name}` }));
  const runsEtcd = cluster.members.some(({ name, etcd }) => name === daemon.node && etcd);
  return [
    ...ofResources,
    ...ofSources,
    ...(runsEtcd ? [{ tools: ['etcd'], by: 'this voter' } as const] : []),
  ];
}

const installing = (tools: readonly Tool[]): string =>
  `Install the package ${tools.map((tool) => PACKAGES[tool]).join(' or ')}.`;

export function checkTools(
  survey: Survey | undefined,
  catalog: Catalog,
  has: (tool: Tool) => boolean,
): Finding[] {
  const needs = [
    ...OF_THE_DAEMON.map((tool): Need => ({ tools: [tool], by: 'the daemon' })),
    ...(survey ? needsOf(survey, catalog) : []),
  ];
  const byName = new Map<string, { tools: readonly Tool[]; users: string[] }>();
  for (const { tools, by } of needs) {
    const name = tools.join(' or ');
    const known = byName.get(name) ?? { tools, users: [] };
    known.users.push(by);
    byName.set(name, known);
  }
  const missing = [...byName]
    .filter(([, { tools }]) => !tools.some(has))
    .map(([name, { tools, users }]) =>
      error(
        'tools',
        `${name} is needed by ${some(users)}, and ${describeMissing(tools[0] ?? '')}.`,
        installing(tools),
      ),
    );
  const found = orElse(
    missing,
    ok('tools', `All that is needed is installed: ${[...byName.keys()].join(', ')}.`),
  );
  if (survey?.cluster.isClustered || has('etcd')) return found;
  return [...found, note('tools', 'etcd is not installed, which a cluster needs.', installing(['etcd']))];
}
