import { clusterKind } from './cluster.js';
import { configKind, secretKind } from './data.js';
import { dnsBackendKind } from './dns-backend.js';
import { drbdResourceKind } from './drbd-resource.js';
import { eventKind } from './event.js';
import { instanceKind } from './instance.js';
import type { Kind } from './kind.js';
import { membershipKind } from './membership.js';
import { networkKind } from './network.js';
import { nodeKind } from './node.js';
import { poolKind } from './pool.js';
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
  clusterKind,
  nodeKind,
  membershipKind,
  ...SOURCE_KINDS,
  userKind,
  credentialKind,
  instanceKind,
  revisionKind,
  eventKind,
];

/** The kinds whose objects get a `homeNode` in a cluster. */
export const KINDS_WITH_A_HOME = [serviceKind, volumeKind, ...SOURCE_KINDS].map(({ name }) => name);

const bySpelling = new Map(
  KINDS.flatMap((kind) => {
    const name = kind.name.toLowerCase();
    return [name, `${name}s`, kind.short].map((spelling) => [spelling, kind] as const);
  }),
);

/** Finds a kind by its name, plural or short name, in any letter case. */
export function findKind(spelling: string): Kind | undefined {
  return bySpelling.get(spelling.toLowerCase());
}
