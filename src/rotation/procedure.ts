import type { Rotation, Step } from './record.js';

/** The steps in which a node has the new key. */
export type KeyStep = Exclude<Step, 'prepare' | 'done'>;

/** What differs between the keys. Any of it may be cut short, and is then done again. */
export interface Procedure {
  newKey(): Promise<string>;
  /** Resolves once the step is on this node's disk, and in force. Throws what it waits for until then. */
  take(step: KeyStep, newKey: string, rotation: Rotation, signal: AbortSignal): Promise<void>;
  /** Once every node uses the new key, takes what rests on the old one out of the store. */
  cleanStore(signal: AbortSignal): Promise<void>;
}

/** Thrown by a node that has no obstacle to report, as another is at work. */
export class NotItsTurn extends Error {}
