import type { DnsBackendSpec } from '../../crds/dns-backend.js';
import { DNS_NODES, endpointsOf, networksOf, wordsOf } from '../config/dns-backend.js';
import { messageOf } from '../errors.js';
import type { Findings } from './findings.js';

const FIELDS_OF = {
  builtin: ['listen', 'forward', 'allow_forward'],
  powerdns: ['socket_uid', 'socket_gid'],
} as const;

const PARSERS = [
  ['listen', endpointsOf],
  ['forward', endpointsOf],
  ['allow_forward', networksOf],
  ['allow_transfer', networksOf],
] as const;

/** What the schema of a DnsBackend cannot say. */
export function checkDnsBackend(spec: DnsBackendSpec, findings: Findings): void {
  const fault = (field: string, message: string): void => findings.error(['spec', field], message);
  const other = spec.type === 'builtin' ? 'powerdns' : 'builtin';
  for (const field of FIELDS_OF[other])
    if (spec[field] !== undefined) fault(field, `is only for the type ${other}; remove it`);
  for (const [field, parse] of PARSERS) {
    try {
      parse(spec[field]);
    } catch (error) {
      fault(field, messageOf(error));
    }
  }
  if (wordsOf(spec.nodes).some((term) => term.includes('{') && term !== DNS_NODES))
    fault('nodes', `takes no reference but ${DNS_NODES}; use names, globs or label=value`);
  if (spec.type !== 'builtin') return;
  const isSet = (field: 'listen' | 'forward' | 'allow_forward'): boolean => wordsOf(spec[field]).length > 0;
  if (!isSet('listen')) fault('listen', 'is required, such as 127.0.0.1:5300 or 0.0.0.0');
  if (isSet('forward') && !isSet('allow_forward'))
    fault('allow_forward', 'is required with forward: list the networks whose queries may be forwarded');
  if (isSet('allow_forward') && !isSet('forward'))
    fault('forward', 'is required with allow_forward: list the servers to ask');
}
