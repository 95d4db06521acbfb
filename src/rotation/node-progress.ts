import { join } from 'node:path';
import { replaceFileDurably } from '../host/system/files.js';
import { readState, serializeState } from '../host/system/state-file.js';
import type { Rotation } from './record.js';

/** The last step that this node has taken, as its own disk has it. */
export interface NodeProgress extends Pick<Rotation, 'id' | 'serial' | 'step'> {
  /** Unwraps the new key. It goes with the last step, after which the store's copies are of use to nobody. */
  privateKey?: string;
}

const fileIn = (folder: string): string => join(folder, 'rotation.json');

export const readProgress = (folder: string): NodeProgress | undefined =>
  readState<NodeProgress>(fileIn(folder));

export const writeProgress = (folder: string, progress: NodeProgress): Promise<void> =>
  replaceFileDurably(fileIn(folder), serializeState(progress));
