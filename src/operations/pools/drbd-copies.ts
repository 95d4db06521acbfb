import {
  currentCopiesOf,
  type DrbdRecord,
  type DrbdReport,
  drbdResourceKind,
  hasCopy,
  syncSetOf,
} from '../../../crds/drbd-resource.js';
import { instanceKind, instanceName } from '../../../crds/instance.js';
import { MEMBERSHIP_OBJECT, membershipKind } from '../../../crds/membership.js';
import { parsePath } from '../../config/language/object-path.js';
import { peerOf } from '../../drivers/drbd/rules.js';
import { KedgeError } from '../../errors.js';
import { objectKey, revised } from '../../store/objects.js';
import { own } from '../../util/records.js';
import { writeAudited } from '../audit.js';
import { catchUp, type WriteContext } from '../context.js';
import { retryingConflicts } from '../retry.js';

// An operator's word on the copies of a DRBD resource. The nodes carry it out.

interface Copies {
  record: DrbdRecord;
  node: string;
  peer: string;
  /** Nothing of a node that is away. */
  reportOf(node: string): DrbdReport | undefined;
}

/** The record as it is to be, and what that loses. */
type Ruling = (copies: Copies) => { record: DrbdRecord; loss: string; done: string };

const refusal = (message: string): KedgeError => new KedgeError('precondition', message);

export const forcing: Ruling = ({ record, node, peer, reportOf }) => {
  const [mine, theirs] = [reportOf(node), reportOf(peer)];
  if (theirs?.isPrimary) throw refusal(`${peer} is the primary; stop the service first`);
  if (!mine?.disk) throw refusal(`the copy on ${node} is not up`);
  if (mine.connection === 'connected' && (!record.syncSet || currentCopiesOf(record).length > 0))
    throw refusal('the copies are connected, so DRBD brings them level by itself');
  const isBlank = mine.disk === 'Inconsistent' && !record.syncSet;
  if (!isBlank && !['UpToDate', 'Consistent', 'Outdated'].includes(mine.disk))
    throw refusal(`the copy on ${node} is ${mine.disk}, and cannot be used without the one on ${peer}`);
  const word = isBlank ? { initialises: node } : { forces: node };
  return {
    record: { ...record, syncSet: syncSetOf([node]), discards: undefined, superseded: undefined, ...word },
    loss: `${isBlank ? `The copy on ${node} is taken to be empty.` : `Whatever was written on ${peer} since the copy on ${node} was last current will be missing.`} The copy on ${peer} is kept as it is until you discard it.`,
    done: `The copy on ${node} was made the current one by force.`,
  };
};

export const discarding: Ruling = ({ record, node, peer, reportOf }) => {
  if (![node, peer].some((one) => reportOf(one)?.connection === 'split brain'))
    throw refusal('its copies are not in a split brain');
  if (reportOf(node)?.isPrimary) throw refusal(`${node} is the primary; stop the service first`);
  if (currentCopiesOf(record).join() === node)
    throw refusal(`the copy on ${node} is the current one; to keep the other, \`drbd force\` that first`);
  return {
    record: { ...record, syncSet: syncSetOf([peer]), discards: node },
    loss: `Everything that was written on ${node} since the copies parted will be overwritten with what ${peer} has.`,
    done: `The copy on ${node} was told to give up what it has written apart from ${peer}.`,
  };
};

export function rule(
  api: WriteContext,
  { name, node, confirmed }: { name: string; node: string; confirmed: boolean },
  ruling: Ruling,
  signal: AbortSignal,
): Promise<{ loss: string }> {
  return retryingConflicts(signal, async () => {
    await catchUp(api, signal);
    const found = api.mirror.get(drbdResourceKind, objectKey({ name }));
    if (!found)
      throw new KedgeError('not-found', `there is no DRBD resource ${name}; \`get drbd\` lists them`);
    if (!hasCopy(found.spec, node)) throw refusal(`${node} has no copy of ${name}`);
    const members = api.mirror.get(membershipKind, objectKey({ name: MEMBERSHIP_OBJECT }))?.spec.members;
    const reportOf = (one: string): DrbdReport | undefined => {
      if (own(members, one)?.absence || !own(members, one)) return undefined;
      const { namespace, kind, name: owner } = parsePath(found.spec.owner);
      const key = objectKey({ namespace, name: instanceName({ name: owner, short: kind }, one) });
      const status = api.mirror.get(instanceKind, key)?.status;
      return Object.values(status?.resources ?? {}).find(({ drbd }) => drbd?.name === name)?.drbd;
    };
    const { record, loss, done } = ruling({
      record: found.spec,
      node,
      peer: peerOf(found.spec, node),
      reportOf,
    });
    const object = revised(found, { spec: record });
    if (confirmed) await writeAudited(api, [{ object, type: 'Warning', reason: 'Ordered', message: done }]);
    return { loss };
  });
}
