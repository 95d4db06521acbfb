import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Endpoint, MembershipSpec } from '../../../crds/membership.js';
import { KedgeError, messageOf } from '../../errors.js';
import { replaceFileDurably } from '../../host/system/files.js';
import type { Paths } from '../../host/system/paths.js';
import { writeOnReserve } from '../../host/system/reserve.js';
import { hasBeenRotated, type Keyring } from '../../secrets/keyring.js';
import { Vault } from '../../secrets/vault.js';
import type { EtcdTls } from '../../store/etcd/channel.js';
import type { EtcdTarget } from '../../store/etcd/connection.js';
import type { LivenessMemory } from './liveness.js';
import { etcdUrl, memberOf } from './members.js';

// What a member keeps on its own disk, as it needs it before it can reach the store.

const FORMAT = 1;
/** For an identity with more keys than the first, which a Kedge that knows of no rotation would misread. */
const ROTATED_FORMAT = 2;

/** What all members have in common. */
export interface ClusterCharter extends Keyring {
  /** The certificate of the authority for peers and etcd, which is not the one for users. Two, while it is replaced. */
  ca: string;
  /** That authority's, with which a node renews its certificate. The store has it too, until it is first replaced. */
  authorityKey?: string;
  /** The last revision of the embedded store that the cluster grew from. It leaps when etcd is rolled back. */
  revisionBase: number;
  /** An etcd that the user runs. */
  etcd?: { urls: string[]; tls: EtcdTls };
}

export interface Identity extends ClusterCharter, Endpoint {
  node: string;
  certificate: string;
  key: string;
}

/** The guard's. `revision` is the membership's in the store. */
export interface MemberMemory extends LivenessMemory {
  revision: number;
}

const identityFile = (paths: Paths): string => join(paths.cluster, 'identity.json');
const memoryFile = (paths: Paths): string => join(paths.cluster, 'membership.json');

function read<T>(file: string): T {
  try {
    const { format, ...content } = JSON.parse(readFileSync(file, 'utf8'));
    if (format !== FORMAT && format !== ROTATED_FORMAT) throw new Error('a newer Kedge wrote it');
    return content;
  } catch (error) {
    throw new KedgeError('precondition', `cannot read ${file}: ${messageOf(error)}`);
  }
}

const write = (file: string, content: object, format = FORMAT): Promise<void> =>
  replaceFileDurably(file, JSON.stringify({ format, ...content }));

export const vaultOf = (paths: Paths, identity: Identity): Vault => new Vault(identity, identityFile(paths));

/** Nothing for a node that is in no cluster. */
export function readIdentity(paths: Paths): Identity | undefined {
  return existsSync(identityFile(paths)) ? read(identityFile(paths)) : undefined;
}

/** This is what makes the node a member, so its memory is written first. */
export async function writeIdentity(paths: Paths, identity: Identity, memory: MemberMemory): Promise<void> {
  await writeMemory(paths, memory);
  await rewriteIdentity(paths, identity);
}

/** Leaves the memory to the guard. */
export const rewriteIdentity = (paths: Paths, identity: Identity): Promise<void> =>
  write(identityFile(paths), identity, hasBeenRotated(identity) ? ROTATED_FORMAT : FORMAT);

export function readMemory(paths: Paths): MemberMemory {
  const { roster, ...rest } = read<Omit<MemberMemory, 'membership'> & { roster: MembershipSpec }>(
    memoryFile(paths),
  );
  return { ...rest, membership: roster };
}

/** The file's key for the membership is `roster`. A guard that cannot write it can neither vote nor bring its node back in. */
export const writeMemory = (paths: Paths, { membership, ...rest }: MemberMemory): Promise<void> =>
  writeOnReserve(join(paths.cluster, 'reserve'), () =>
    write(memoryFile(paths), { roster: membership, ...rest }),
  );

/** The node's own etcd comes first. */
export function etcdTargetOf(identity: Identity, latest: () => MembershipSpec): EtcdTarget {
  const { etcd, node } = identity;
  if (etcd) return { urls: () => etcd.urls, tls: etcd.tls };
  const urls = (): string[] => {
    const membership = latest();
    const names = membership.terms.voters.toSorted((a, b) => Number(b === node) - Number(a === node));
    return (
      names
        // The membership learns of this node's new address only through the store.
        .flatMap((name): Endpoint | [] => (name === node ? identity : (memberOf(membership, name) ?? [])))
        .map((voter) => etcdUrl(voter, 'etcdClients'))
    );
  };
  const ownUrl = (): string | undefined => (latest().terms.voters.includes(node) ? urls()[0] : undefined);
  // The identity itself, so that each new connection has the newest certificate.
  return { urls, ownUrl, tls: identity };
}
