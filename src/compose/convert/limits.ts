import type { Field } from '../field.js';
import type { Draft } from './draft.js';

/** Docker's `MB` is a power of 1024, which Kedge spells `m`. */
function sizeOf(field: Field, factor = 1): string {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([kmgtp]?)i?b?$/i.exec(field.text()) ?? [];
  if (!amount) throw field.fault('expected a size such as 512m');
  return Number(amount) * factor + unit.toLowerCase();
}

function quotaOf(field: Field): string {
  const cpus = Number(field.text());
  if (!(cpus >= 0.01)) throw field.fault('expected a number of processors from 0.01, such as 1.5');
  // The kernel counts microseconds in each 100 ms, so further digits mean nothing.
  return `${Number((cpus * 100).toFixed(3))}%`;
}

export function convertLimits(draft: Draft): void {
  const { service } = draft;
  const resources = service.get('deploy')?.get('resources');
  const [limits, reservations] = [resources?.get('limits'), resources?.get('reservations')];
  /** That of `deploy` wins. Zero, like -1, means no limit. */
  const limit = (key: string, deployed?: Field): Field | undefined => {
    const own = service.get(key);
    own?.dismiss();
    const field = deployed ?? own;
    return field && !/^(0+(\.0*)?|-1)$/.test(field.text()) ? field : undefined;
  };
  const set = (keyword: string, field: Field | undefined, convert: (field: Field) => string | number): void =>
    field && draft.set(keyword, convert(field), field);
  const [memory, withSwap] = [limit('mem_limit', limits?.get('memory')), limit('memswap_limit')];
  set('pg_mem_limit', memory, sizeOf);
  if (withSwap) set('pg_vmem_limit', withSwap, sizeOf);
  // Docker's default is as much swap again, and Kedge's is no limit.
  else if (service.get('memswap_limit')?.value !== '-1')
    set('pg_vmem_limit', memory, (field) => sizeOf(field, 2));
  set('pg_cpu_quota', limit('cpus', limits?.get('cpus')), quotaOf);
  set('pg_cpu_shares', limit('cpu_shares'), (field) => field.count());
  const [pids, reserved] = [
    limit('pids_limit', limits?.get('pids')),
    limit('mem_reservation', reservations?.get('memory')),
  ];
  if (pids) draft.flag('pids-limit', pids.text(), pids);
  if (reserved) draft.flag('memory-reservation', sizeOf(reserved), reserved);
  for (const [name, field] of service.get('ulimits')?.mapping() ?? []) {
    const value = field.isMapping
      ? `${field.need('soft').text()}:${field.need('hard').text()}`
      : field.text();
    draft.flag('ulimit', `${name}=${value}`, field);
  }
}
