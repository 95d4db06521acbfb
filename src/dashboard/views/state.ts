import { type ActiveCondition, currentCondition } from '../../../crds/conditions.js';
import type { KedgeObject } from '../../../crds/meta.js';
import type { State, Tone } from '../protocol.js';

const TONES: Record<ActiveCondition['phase'], Tone> = {
  ready: 'good',
  reconciling: 'busy',
  stalled: 'bad',
  held: 'idle',
};

/** `StartFailed` becomes `start failed`. */
export const inWords = (reason: string): string => reason.replace(/(?<=[a-z])(?=[A-Z])/g, ' ').toLowerCase();

export function stateOf(object: KedgeObject): State {
  const condition = currentCondition(object);
  if (condition) return { word: inWords(condition.reason), tone: TONES[condition.phase] };
  return { word: object.metadata.deletionTimestamp ? 'deleting' : 'pending', tone: 'busy' };
}

/** What is at rest, as declared or as ordered, is no trouble. */
export const isTrouble = ({ tone }: State): boolean => tone !== 'good' && tone !== 'idle';

export const pairsOf = (record: object | undefined): string[] =>
  Object.entries(record ?? {}).map(([key, value]) => `${key}=${value}`);

export const present = (...texts: (string | false | 0 | undefined)[]): string[] =>
  texts.filter((text): text is string => Boolean(text));
