import {
  currentCopiesOf,
  type DrbdCopy,
  type DrbdRecord,
  hasCopy,
  syncSetOf,
} from '../../../crds/drbd-resource.js';
import type { DrbdState } from './state.js';

// Which copy may take writes, and which count as current. Pure.
//
// A copy is promoted only if the record lists it as current, and DRBD's own flags agree. A primary takes writes
// without its peer only once the record no longer lists that peer.

export const peerOf = ({ copies }: DrbdRecord, node: string): string =>
  copies.find((copy) => copy.node !== node)?.node ?? '';

const isPeerLevel = ({ peer, resyncPercent }: DrbdState): boolean =>
  peer?.disk === 'UpToDate' && resyncPercent === undefined;

const withCurrent = (record: DrbdRecord, nodes: readonly string[]): DrbdRecord => ({
  ...record,
  syncSet: syncSetOf(nodes),
  superseded: nodes.includes(record.superseded ?? '') ? undefined : record.superseded,
});

export type Promotion =
  /** Why not yet, as a clause. */
  | { type: 'wait'; reason: string }
  /** The record must be stored first. `alone` cuts the link, so that a former primary gets no more acknowledgements. */
  | { type: 'beside peer' | 'alone' | 'first'; record: DrbdRecord };

const wait = (reason: string): Promotion => ({ type: 'wait', reason });

/** The states of its own disk in which the node may be promoted. */
export const promotableDisks = ({ forces, initialises }: DrbdRecord, node: string): string[] => [
  'UpToDate',
  'Consistent',
  ...(forces === node ? ['Outdated'] : []),
  ...(initialises === node ? ['Inconsistent'] : []),
];

type OwnState = DrbdState & { hasDiskFailed?: boolean };

function whyNotCurrent(record: DrbdRecord, node: string, state: OwnState): string | undefined {
  const [peer, current] = [peerOf(record, node), currentCopiesOf(record)];
  if (record.syncSet && !current.includes(node)) return `the copy on ${node} is outdated`;
  const isReceiving = state.disk !== 'UpToDate' && state.peer?.disk === 'UpToDate';
  if (isReceiving || !promotableDisks(record, node).includes(state.disk))
    return `the copy on ${node} is ${state.disk}`;
  return state.hasDiskFailed && !state.peer && current.includes(peer)
    ? `the disk on ${node} has failed since it was last level with ${peer}, so it may lack writes`
    : undefined;
}

export function promotionOf(record: DrbdRecord, node: string, state: OwnState | undefined): Promotion {
  const peer = peerOf(record, node);
  if (!hasCopy(record, node)) return wait(`${node} has no copy`);
  if (!state) return wait(`the copy on ${node} is not up`);
  const isBothBlank = state.disk === 'Inconsistent' && state.peer?.disk === 'Inconsistent';
  if (!record.syncSet && !state.peer)
    return wait(`it is not known which copy has the data until the one on ${peer} has connected`);
  if (isBothBlank && (!record.syncSet || record.initialises === node))
    return { type: 'first', record: { ...withCurrent(record, [node]), initialises: node } };
  const reason = whyNotCurrent(record, node, state);
  if (reason) return wait(reason);
  const superseded = currentCopiesOf(record).includes(peer) ? peer : record.superseded;
  if (state.disk !== 'UpToDate' || !state.peer || state.peer.isPrimary)
    return { type: 'alone', record: { ...withCurrent(record, [node]), superseded } };
  return { type: 'beside peer', record: withCurrent(record, isPeerLevel(state) ? [node, peer] : [node]) };
}

/**
 * The record with the current copies that follow from what this node sees. `state` must have been read after the
 * record. Only the owner, a primary with its claim and its lease, strikes a copy off.
 */
export function withObserved(
  record: DrbdRecord,
  node: string,
  state: DrbdState,
  isOwner: boolean,
): DrbdRecord {
  const [peer, current] = [peerOf(record, node), currentCopiesOf(record)];
  const hasSay = record.syncSet ? current.includes(node) : isOwner;
  if (!hasSay) return record;
  if (state.disk === 'UpToDate' && isPeerLevel(state)) return withCurrent(record, [node, peer]);
  if (!isOwner) return record;
  if (state.disk === 'UpToDate') return withCurrent(record, [node]);
  // Its own disk has failed, and it writes to the peer's alone.
  return isPeerLevel(state) && current.includes(peer) ? withCurrent(record, [peer]) : record;
}

export const mayResume = (record: DrbdRecord, node: string, state: DrbdState): boolean =>
  state.isSuspended && state.disk === 'UpToDate' && currentCopiesOf(record).join() === node;

/** A copy whose node is no longer eligible gives way to the next that is, once it is not current. */
export function withReplacement(record: DrbdRecord, eligible: readonly DrbdCopy[]): DrbdRecord {
  const isGone = ({ node }: DrbdCopy): boolean =>
    !eligible.some((one) => one.node === node) && !currentCopiesOf(record).includes(node);
  const [index, newcomer] = [
    record.copies.findIndex(isGone),
    eligible.find(({ node }) => !hasCopy(record, node)),
  ];
  if (index < 0 || !newcomer) return record;
  return {
    ...record,
    copies: record.copies.with(index, newcomer),
    discards: undefined,
    superseded: undefined,
  };
}

export function withOwnCopy(record: DrbdRecord, node: string, change: Partial<DrbdCopy>): DrbdRecord {
  return {
    ...record,
    copies: record.copies.map((copy) => (copy.node === node ? { ...copy, ...change } : copy)),
  };
}

/** For a copy that is blank, or about to be destroyed. */
export function withoutData(record: DrbdRecord, node: string): DrbdRecord {
  const others = currentCopiesOf(record).filter((other) => other !== node);
  return {
    ...withOwnCopy(record, node, { isMade: undefined }),
    syncSet: record.syncSet && syncSetOf(others),
  };
}
