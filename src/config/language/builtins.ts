import { join } from 'node:path';
import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { own } from '../../util/records.js';
import type { EvalContext } from './eval-context.js';
import { formatPath, type ObjectPath, pathFolder } from './object-path.js';
import { splitSectionId } from './sections.js';
import { splitOnSpace } from './words.js';

/** The place from which a reference is made. */
export interface Origin {
  evalContext: EvalContext;
  path: ObjectPath;
  section: string;
  id(): string;
}

const beforeDot = (name: string): string => name.split('.')[0] ?? name;
const scalerName = (name: string): string => name.replace(/^\d+\./, '');
const clusterSetting = (key: string) => (origin: Origin) => origin.evalContext.setting('cluster', key) ?? '';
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
  nodename: ({ evalContext }) => evalContext.nodename,
  short_nodename: ({ evalContext }) => beforeDot(evalContext.nodename),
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
  clusternodes: ({ evalContext }) => evalContext.setting('cluster', 'nodes') ?? evalContext.members.join(' '),
  clusterdrpnodes: clusterSetting('drpnodes'),
  dns: clusterSetting('dns'),
  dnsnodes: ({ evalContext }) =>
    evalContext.nodesAt(splitOnSpace(evalContext.setting('cluster', 'dns') ?? '')).join(' '),
  dnsuxsock: ({ evalContext }) => join(evalContext.var, 'dns', 'pdns.sock'),
  dnsuxsockd: ({ evalContext }) => join(evalContext.var, 'dns'),
  dns_janitor_major: () => '3',
  collector_api: ({ evalContext }) => evalContext.setting('node', 'dbopensvc') ?? '',
  nodemgr: ({ evalContext }) => `${evalContext.program} node`,
  svcmgr: ({ evalContext }) => evalContext.program,
  etc: ({ evalContext }) => evalContext.etc,
  var: ({ evalContext }) => evalContext.var,
  initd: ({ evalContext, path }) => initFolder(evalContext.etc, path),
  private_var: ({ evalContext, path }) => join(evalContext.var, pathFolder(path)),
};

/** The value of a built-in reference. These win over keywords of the same name. */
export function builtinReference(name: string, origin: Origin): string | undefined {
  const [, section, key] = /^node\.(?:(env|labels|node)\.)?(.+)$/.exec(name) ?? [];
  if (key === undefined) return own(BUILTINS, name)?.(origin);
  const { evalContext } = origin;
  if (section !== 'labels') return evalContext.setting(section ?? 'node', key);
  return own(evalContext.nodes.find((node) => node.name === evalContext.nodename)?.labels, key);
}
