import { stringify } from 'yaml';
import { service } from '../support/sandbox.js';
import { timed } from './measure.js';

export const FLAG = { 'fs#1': { type: 'flag' } };

/** Writes a file of services that differ only in their names. */
export function writeServices(box, count, resources, spec) {
  const documents = Array.from({ length: count }, (_, index) =>
    stringify(service(`s${index}`, resources, spec)),
  );
  return box.write('all.yaml', documents.join('---\n'));
}

/** The time that the whole of `apply --wait` takes. */
export function applyToReady(box, ...what) {
  const file = writeServices(box, ...what);
  return timed(() => box.ok('apply', '-f', file, '--wait', '--timeout', '20m'));
}
