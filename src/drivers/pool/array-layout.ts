import type { Section } from '../../../crds/keywords.js';
import type { KeywordTexts } from '../../config/language/keyword.js';
import type { LayoutRequest } from '../pool-driver.js';
import { FOLLOWING_SIZE, onDisk, section } from './block.js';

/** The resources of a volume on an array. `more` are the disk's keywords that depend on the kind of array. */
export function onArrayDisk(
  more: Record<string, string | undefined>,
  written: KeywordTexts,
  request: LayoutRequest,
): Record<string, Section> {
  // Each node provisions what is not shared, and under one name they would all mount the same disk.
  const name = request.shared ? request.fqdn : `${request.fqdn}.{nodename}`;
  const { array, scsireserv, no_preempt_abort } = written;
  const disk = section({
    type: 'disk',
    name,
    size: FOLLOWING_SIZE,
    array,
    scsireserv,
    no_preempt_abort,
    ...more,
  });
  return onDisk(disk, written, request);
}
