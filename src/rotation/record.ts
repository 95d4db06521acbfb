import { KedgeError } from '../errors.js';
import type { Precondition, Store } from '../store/store.js';

/** Holds the latest rotation, also once that is done. */
export const ROTATION_KEY = '/kedge/rotation';
/** The reason of the event that is written with a new rotation, and that wakes the daemons. */
export const ROTATING = 'Rotating';

export type RotatedKey = 'secrets-key' | 'peer-ca';

/**
 * In `prepare` each node offers a public key, for which the new key is then wrapped. In `accept` it takes the new
 * key beside the old, in `use` it changes over, and in `drop` it gives the old one up.
 */
export const STEPS = ['prepare', 'accept', 'use', 'drop', 'done'] as const;
export type Step = (typeof STEPS)[number];

export interface Rotation {
  id: string;
  /** Grows with each rotation. */
  serial: number;
  key: RotatedKey;
  step: Step;
  /** The nodes that have the step on their disks. */
  acks: string[];
  /** By node, what keeps it from taking the step. */
  obstacles: Record<string, string>;
  /** By node, the public key that it has made for this rotation alone. */
  recipients: Record<string, string>;
  /** By node, the new key as only that node can read it. */
  wrapped: Record<string, string>;
  /** From this revision on, the store has had nothing that the old key opens. */
  cleanAt?: number;
  /** Once it is done: the nodes that were offered the new key, and were removed before the end. */
  departed?: string[];
}

export interface StoredRotation {
  rotation: Rotation | undefined;
  /** Holds for as long as the record stays as it was read. */
  unchanged: Precondition;
}

export const KEY_NAMES: Record<RotatedKey, string> = {
  'secrets-key': "the Secrets' key",
  'peer-ca': "the peers' CA",
};

export const isRotatedKey = (key: string): key is RotatedKey => Object.hasOwn(KEY_NAMES, key);

export async function readRotation(store: Store): Promise<StoredRotation> {
  const entry = await store.get(ROTATION_KEY);
  return {
    rotation: entry && JSON.parse(entry.value),
    unchanged: { key: ROTATION_KEY, revision: entry?.revision ?? 0 },
  };
}

export const isUnderWay = ({ step }: Rotation): boolean => step !== 'done';

/** `refused` is a clause such as "no node can join". */
export function rotationInTheWay({ key }: Rotation, refused: string): KedgeError {
  return new KedgeError(
    'precondition',
    `${refused} while ${KEY_NAMES[key]} is being replaced; \`kedge cluster rotate ${key}\` on a member says what that waits for`,
  );
}

export async function assertNoRotation(store: Store, refused: string): Promise<void> {
  const { rotation } = await readRotation(store);
  if (rotation && isUnderWay(rotation)) throw rotationInTheWay(rotation, refused);
}
