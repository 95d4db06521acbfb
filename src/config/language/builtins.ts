import { join } from 'node:path';
import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { own } from '../../util/records.js';
import { formatPath, type ObjectPath, pathFolder } from './object-path.js';
import { splitSectionId } from './sections.js';
import type { Site } from './site.js';
import { splitOnSpace } from './words.js';

/** The place from which a reference is made. */
export interface Origin {
  site: Site;
  path: ObjectPath;
  section: string;
  id(): string;
}

const beforeDot = (name: string): string => name.split('.')[0] ?? name;
const scalerName = (name: string): string => name.replace(/^\d+\./, '');
const clusterSetting = (key: string) => (origin: Origin) => origin.site.setting('cluster', key) ?? '';
const domain = (origin: Origin): string =>
  `${origin.path.namespace}.${origin.path.kind}.${clusterSetting('name')(origin)}`;

/** The folder of an object's own scripts, beside where OpenSVC keeps its file. */
export function initFolder(etc: string, path: ObjectPath): string {
  const isRootService = path.namespace === ROOT_NAMESPACE && path.kind === 'svc';
  return join(etc, `${isRootService ? path.name : pathFolder(path)}.d`);
}

const BUILTINS: Record<string, (origin: Origin) => string | undefined> = {
  rid: ({ section }) => section,
  rindex: ({ section }) => splitSectionId(section).index,
  rgroup: ({ section }) => splitSectionId(section).group,
  nodename: ({ site }) => site.nodename,
  short_nodename: ({ site }) => beforeDot(site.nodename),
  namespace: ({ path }) => path.namespace,
  kind: ({ path }) => path.kind,
  name: ({ path }) => path.name,
  svcname: ({ path }) => path.name,
  short_name: ({ path }) => beforeDot(path.name),
  short_svcname: ({ path }) => beforeDot(path.name),
  scaler_name: ({ path }) => scalerName(path.name),
  scaler_short_name: ({ path }) => beforeDot(scalerName(path.name)),
  path: ({ path }) => formatPath(path),
  svcpath: ({ path }) => formatPath(path),
  domain,
  fqdn: (origin) => `${origin.path.name}.${domain(origin)}`,
  id: (origin) => origin.id(),
  clustername: clusterSetting('name'),
  clusterid: clusterSetting('id'),
  clusternodes: ({ site }) => site.setting('cluster', 'nodes') ?? site.members.join(' '),
  clusterdrpnodes: clusterSetting('drpnodes'),
  dns: clusterSetting('dns'),
  dnsnodes: ({ site }) => site.nodesAt(splitOnSpace(site.setting('cluster', 'dns') ?? '')).join(' '),
  dnsuxsock: ({ site }) => join(site.var, 'dns', 'pdns.sock'),
  dnsuxsockd: ({ site }) => join(site.var, 'dns'),
  dns_janitor_major: () => '3',
  collector_api: ({ site }) => site.setting('node', 'dbopensvc') ?? '',
  nodemgr: ({ site }) => `${site.program} node`,
  svcmgr: ({ site }) => site.program,
  etc: ({ site }) => site.etc,
  var: ({ site }) => site.var,
  initd: ({ site, path }) => initFolder(site.etc, path),
  private_var: ({ site, path }) => join(site.var, pathFolder(path)),
};

/** The value of a built-in reference. These win over keywords of the same name. */
export function builtinReference(name: string, origin: Origin): string | undefined {
  const [, section, key] = /^node\.(?:(env|labels|node)\.)?(.+)$/.exec(name) ?? [];
  if (key === undefined) return own(BUILTINS, name)?.(origin);
  const { site } = origin;
  if (section !== 'labels') return site.setting(section ?? 'node', key);
  return own(site.nodes.find((node) => node.name === site.nodename)?.labels, key);
}
