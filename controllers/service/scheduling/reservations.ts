import type { Instance, InstanceSpec } from '../../../crds/instance.js';
import type { Candidate } from './candidates.js';

// Taking a shared disk over by preempting its SCSI reservation. The leader only grants the claim: the node that
// gets it starts nothing on the disk until the disk itself has confirmed the preempt. Pure.

const reservationsIn = (instance: Instance | undefined) =>
  Object.entries(instance?.status?.resources ?? {}).flatMap(([rid, { reserved }]) =>
    reserved ? { rid, disks: reserved } : [],
  );

/** A node of an earlier release reports no reservation, and would start without preempting. */
export const canAllPreempt = (members: readonly Candidate[]): boolean =>
  members.every(({ instance }) => reservationsIn(instance).length > 0);

/** What the other nodes had reserved when they were lost, for as long as they may yet wake up and write. */
export function preemptsFor(candidate: Candidate, all: readonly Candidate[]): InstanceSpec['preempts'] {
  const preempts = all.flatMap(({ node, instance, host: { member } }) =>
    node === candidate.node ||
    member?.absence !== 'evicted' ||
    member.isConfirmedDown ||
    member.hasWatchdogRunOut
      ? []
      : reservationsIn(instance).flatMap((one) => (one.disks.length > 0 ? { node, ...one } : [])),
  );
  return preempts.length > 0 ? preempts : undefined;
}
