import { clusterKind } from './cluster.js';
import { configKind, secretKind } from './data.js';
import { definitionKind } from './definition.js';
import { dnsBackendKind } from './dns-backend.js';
import { drbdResourceKind } from './drbd-resource.js';
import { eventKind } from './event.js';
import { instanceKind } from './instance.js';
import type { Kind } from './kind.js';
import { leaseKind } from './lease.js';
import { membershipKind } from './membership.js';
import { networkKind } from './network.js';
import { nodeKind } from './node.js';
import { notifierKind } from './notifier.js';
import { poolKind } from './pool.js';
import { KindRegistry } from './registry.js';
import { retainedVolumeKind } from './retained-volume.js';
import { revisionKind } from './revision.js';
import { serviceKind } from './service.js';
import { SOURCE_KINDS } from './source.js';
import { credentialKind, userKind } from './user.js';
import { volumeKind } from './volume.js';

export const KINDS: readonly Kind[] = [
  serviceKind,
  volumeKind,
  retainedVolumeKind,
  drbdResourceKind,
  poolKind,
  networkKind,
  configKind,
  secretKind,
  dnsBackendKind,
  notifierKind,
  clusterKind,
  nodeKind,
  membershipKind,
  ...SOURCE_KINDS,
  userKind,
  credentialKind,
  definitionKind,
  leaseKind,
  instanceKind,
  revisionKind,
  eventKind,
];

/** The kinds whose objects get a `homeNode` in a cluster. */
export const KINDS_WITH_A_HOME = [serviceKind, volumeKind, ...SOURCE_KINDS].map(({ name }) => name);

export const BUILT_IN = new KindRegistry(KINDS);

/** Finds a built-in kind by its name, plural or short name, in any letter case. */
export const findKind = (spelling: string): Kind | undefined => BUILT_IN.find(spelling);

/** The others come and go with what they describe. */
export function isDeletable(kindName: string): boolean {
  const kind = findKind(kindName);
  return (
    !kind ||
    kind === credentialKind ||
    kind === leaseKind ||
    (kind.declarable && kind !== nodeKind && kind !== clusterKind)
  );
}
