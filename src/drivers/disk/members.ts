import { basename, dirname, join } from 'node:path';
import { groupOf } from '../../config/catalog.js';
import { shortDigest } from '../../config/data-uses.js';
import { formatPath } from '../../config/language/object-path.js';
import {
  type BlockDevice,
  blockDevice,
  describeSignatures,
  isClaimed,
  namesIn,
  signaturesOf,
} from '../../host/storage/block-devices.js';
import { deviceFor } from '../../host/storage/loops.js';
import { globMatcher, hasGlob } from '../../util/glob.js';
import type { Resource } from '../driver.js';

// The devices that an array, a pool or an encrypted device is made on.

/** A pool may also lie on plain files. */
export type Member = BlockDevice | { path: string; number?: undefined };

type Owner = Omit<Resource, 'memo' | 'provisionMemo' | 'values'> & {
  values: Pick<Resource['values'], 'shared' | 'optional'>;
};

/**
 * The name on the disk until provisioning has ended. What has it has never held data, so any node may wipe it and
 * begin again. A note on one node would not do, as another may since have put a shared disk to use.
 */
export const draftName = ({ object, rid }: Owner): string => `kedge-${shortDigest([object.id, rid])}`;

const identityOf = (member: Member): string => member.number ?? member.path;

/** Call before initialising a device that looks blank. Another service's raw data has only its name to protect it. */
export function assertNoBareUser(
  { host, pathsOfOthers }: Pick<Owner, 'host' | 'pathsOfOthers'>,
  { path, number }: Member,
): void {
  const matchesOf = (pattern: string): string[] =>
    namesIn(dirname(pattern))
      .filter(globMatcher(basename(pattern)))
      .map((name) => join(dirname(pattern), name));
  const isNamedBy = (pattern: string): boolean =>
    (hasGlob(pattern) ? matchesOf(pattern) : [pattern]).some(
      (one) => number && deviceFor(host.paths, one)?.number === number,
    );
  const user = pathsOfOthers().find((other) => other.isBare && isNamedBy(other.path));
  if (user) throw new Error(`${path} is also used by ${user.owner}`);
}

/** Whoever else names the member. The disks of the object itself, and of Volumes, only provide it. */
export function assertUnnamed({ object, pathsOfOthers }: Owner, member: Member): void {
  const provides = (owner: string): boolean =>
    groupOf(owner) === 'disk' &&
    (owner.endsWith(` of ${formatPath(object)}`) || / of (\S+\/)?vol\//.test(owner));
  const isSame = (path: string): boolean =>
    identityOf((path.startsWith('/dev/') && blockDevice(path)) || { path }) === identityOf(member);
  const user = pathsOfOthers().find(({ path, owner }) => isSame(path) && !provides(owner));
  if (user) throw new Error(`${member.path} is also used by ${user.owner}`);
}

export async function assertUnclaimed(member: Member): Promise<void> {
  if (member.number !== undefined && (await isClaimed(member)))
    throw new Error(`${member.path} is mounted, or held by another device`);
}

/** Call before writing to any of them. */
export async function assertBlank(owner: Owner, members: readonly Member[]): Promise<void> {
  for (const [index, member] of members.entries()) {
    if (members.slice(0, index).some((other) => identityOf(other) === identityOf(member)))
      throw new Error(`${member.path} is listed twice`);
    const signatures = await signaturesOf(owner, member);
    if (signatures.length > 0)
      throw new Error(
        `${member.path} holds ${describeSignatures(signatures)}, and Kedge initialises only a blank device`,
      );
    await assertUnclaimed(member);
    assertUnnamed(owner, member);
    assertNoBareUser(owner, member);
  }
  // A release without the driver skipped it, so its devices may hold data that has no signature.
  if (owner.values.optional && !owner.isSelected)
    throw new Error(`it is optional, so only \`provision --rid ${owner.rid}\` initialises its devices`);
}

/** For what is corrupted if two nodes have it. */
export function assertSoleHolder({ values, isExclusive, peers }: Owner): void {
  if (values.shared && !isExclusive && peers().length > 0)
    throw new Error(
      `it is shared, and ${peers().join(', ')} could have it up at the same time; use topology = failover, without standby`,
    );
}
