import type { Resource } from '../driver.js';
import type { WantedFile } from './wanted.js';

/** What this daemon knows of a started resource's files. Its digests take in Secrets, so it is never written down. */
export interface ContentsState {
  /** Of what was last put in place, or refused. */
  digest?: string;
  /** Why `validate` has refused that. */
  rejection?: string;
  /** Of Configs and Secrets that are known to be the cause, and so are not tried again with each new list. */
  badDataDigest?: string;
  /** The lists among the files were refused too. */
  areListsBehind?: boolean;
  /** Of a resource with lists: the files that were last wanted. */
  files?: WantedFile[];
  owesSignal?: boolean;
  /** Work that was interrupted, and may still be putting the old files back. */
  work?: Promise<unknown>;
  /** What `Observation` is made from. Each ticket has the monotonic time from which it counts as drained. */
  shown: { rejection?: string; follows: string[]; tickets: Record<string, number> };
}

const states = new WeakMap<object, ContentsState>();

type Owner = Pick<Resource, 'processes'>;

export const findState = ({ processes }: Owner): ContentsState | undefined => states.get(processes);

export function newState({ processes }: Owner): ContentsState {
  const state: ContentsState = { shown: { follows: [], tickets: {} } };
  states.set(processes, state);
  return state;
}

export function dropState({ processes }: Owner): void {
  states.delete(processes);
}
