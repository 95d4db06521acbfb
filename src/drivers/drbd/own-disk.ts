import { currentCopiesOf, type DrbdResource, whyCopyIsNeeded } from '../../../crds/drbd-resource.js';
import { blockDevice, describeSignatures, signaturesOf } from '../../host/storage/block-devices.js';
import { attempt, change } from '../../host/storage/tools.js';
import { assertNoBareUser } from '../disk/members.js';
import { untilNoConflict } from '../peer-access.js';
import { withOwnCopy, withoutData } from './rules.js';
import { type Drbd, drbdadm, drbdadmCall, majorVersion, peersOf } from './tools.js';

// The device that holds this node's copy: making it one, and wiping it.

/** Leaves DRBD's metadata on the device, and says so in the record. Each step can be repeated. */
export async function prepareDisk(drbd: Drbd, found: DrbdResource, path: string): Promise<DrbdResource> {
  const { node, records } = peersOf(drbd);
  const device = blockDevice(path);
  if (!device)
    throw new Error(`${path} is no block device here; a resource that provides it needs standby = true`);
  // The metadata lies at the end, and this moves it there if the device has grown meanwhile.
  await attempt(drbd, drbdadmCall(drbd, 'check-resize'));
  const signatures = await signaturesOf(drbd, device);
  const { minor, port } = found.spec;
  await drbd.provisionMemo.set({ ...drbd.provisionMemo.get(), res: drbd.values.res, minor, port });
  const noteMade = (record: DrbdResource) =>
    records.replace(record, withOwnCopy(record.spec, node, { isMade: true }));
  if (signatures.some(({ type }) => type === 'drbd')) return noteMade(found);

  if (signatures.length > 0)
    throw new Error(
      `${path} holds ${describeSignatures(signatures)}, and no DRBD metadata; Kedge initialises only a blank device`,
    );
  if (currentCopiesOf(found.spec).join() === node)
    throw new Error(
      `${path} is blank, and it was the only current copy; put that disk back, or \`kedge drbd force\` the other`,
    );
  assertNoBareUser(drbd, device);
  if (!drbd.values.provision) throw new Error(`${path} has no DRBD metadata, and provision is false`);
  const emptied = await records.replace(found, withoutData(found.spec, node));
  await drbd.provisionMemo.set({ res: drbd.values.res, minor, port, isCreated: true });
  await drbdadm(drbd, 'create-md', '--force', ...(majorVersion() >= 9 ? ['--max-peers=1'] : []));
  drbd.log(`created DRBD's metadata on ${path}`);
  return noteMade(emptied);
}

/** The record goes with the last copy. */
export async function destroyCopy(drbd: Drbd): Promise<void> {
  if (!drbd.peerAccess) return;
  const { disk } = drbd.values;
  const res = drbd.provisionMemo.get()?.res ?? drbd.values.res;
  const { node, records } = peersOf(drbd);
  await untilNoConflict(drbd.signal, async () => {
    const found = await records.read(res);
    if (found?.spec.owner !== peersOf(drbd).owner) return;
    // The order was checked too, but the other copy may have been lost since.
    const need = peersOf(drbd).sparesLastCopy() && whyCopyIsNeeded(found, node);
    if (need) throw new Error(need);
    const spec = withoutData(found.spec, node);
    await (spec.copies.some(({ isMade }) => isMade) ? records.replace(found, spec) : records.remove(found));
  });
  const device = disk ? blockDevice(disk) : undefined;
  if (!device || !(await signaturesOf(drbd, device)).some(({ type }) => type === 'drbd')) return;
  if (!drbd.provisionMemo.get()?.isCreated)
    return drbd.log(`kept the copy on ${disk}, which Kedge did not create`);
  await change(drbd, ['wipefs', '--all', '--quiet', disk]);
  drbd.log(`wiped the copy on ${disk}`);
}
