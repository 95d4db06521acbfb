import type { MembershipSpec } from '../../crds/membership.js';
import type { ClusterEvalContext } from '../config/cluster-eval-context.js';
import { SETTINGS, SYSLOG_FACILITIES, syslogKeywords, timingOf } from '../config/keywords/settings.js';
import { parseKeywords } from '../config/language/keyword.js';
import { KedgeError } from '../errors.js';
import type { GetParametersResponse as Parameters } from '../gen/kedge/v1/heartbeat_service.js';
import { isEmpty, own } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';

const NAMED: Record<string, keyof Parameters> = {
  node: 'node',
  deadtime: 'deadtimeMs',
  keepalive: 'keepaliveMs',
  logfacility: 'logFacility',
};
const SECRET = 'cluster.secret';

export function parametersOf(
  evalContext: ClusterEvalContext,
  membership: MembershipSpec | undefined,
): Parameters {
  const syslog = evalContext.section('syslog');
  const facility = isEmpty(syslog) ? -1 : SYSLOG_FACILITIES[parseKeywords(syslogKeywords, syslog).facility];
  // A lone node gives the timing with which it would found a cluster.
  const { deadtimeMs, keepaliveMs } = membership
    ? { ...membership.terms, ...membership }
    : timingOf(evalContext.section('cluster'));
  return { node: evalContext.nodename, deadtimeMs, keepaliveMs, logFacility: facility ?? -1 };
}

function settingNames(evalContext: ClusterEvalContext): string[] {
  const links = evalContext.sectionIds().filter((section) => section.startsWith('hb#'));
  // An array's section holds its credentials.
  const sections = Object.entries(SETTINGS).filter(([pattern]) => pattern !== 'array#N');
  return sections.flatMap(([pattern, keywords]) =>
    (pattern === 'hb#N' ? links : [pattern]).flatMap((section) =>
      Object.keys(keywords).map((key) => `${section}.${key}`),
    ),
  );
}

export function parameterNamed(
  name: string,
  evalContext: ClusterEvalContext,
  membership: MembershipSpec | undefined,
): string {
  const field = own(NAMED, name);
  if (field) return String(parametersOf(evalContext, membership)[field]);
  if (name === SECRET) throw new KedgeError('invalid', `${SECRET} is a secret, and so no parameter`);
  const settings = settingNames(evalContext).filter((setting) => setting !== SECRET);
  const dot = name.lastIndexOf('.');
  if (settings.includes(name)) return evalContext.setting(name.slice(0, dot), name.slice(dot + 1)) ?? '';
  const hint =
    didYouMean(name, [...Object.keys(NAMED), ...settings]) ||
    `; there are ${Object.keys(NAMED).join(', ')}, and settings such as cluster.name`;
  throw new KedgeError('not-found', `there is no parameter ${quoted(name)}${hint}`);
}
