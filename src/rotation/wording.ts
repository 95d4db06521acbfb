import type { AwaitedNode, RotationStatus } from '../gen/kedge/v1/recovery_service.js';
import { STEPS, type Step } from './record.js';

// A rotation in words, for the command and for `doctor`.

const DOINGS: Record<Step, string> = {
  prepare: 'every node gets ready for',
  accept: 'every node accepts',
  use: 'every node uses',
  drop: 'every node drops all but',
  done: 'every node has',
};

export function describeStep({ key, step }: RotationStatus): string {
  const number = STEPS.indexOf(step as Step) + 1;
  return `step ${number} of ${STEPS.length - 1}: ${DOINGS[step as Step]} the new ${key === 'peer-ca' ? 'CA' : 'key'}`;
}

/** It will not move on by itself. */
export const isHeldUpBy = ({ state, obstacle }: AwaitedNode): boolean => state !== 'up' || obstacle !== '';

function describeAwaited({ node, state, obstacle }: AwaitedNode): string {
  if (state === 'up') return obstacle ? `${node} (${obstacle})` : node;
  return `${node} (${state}; start its daemon, or remove it with \`kedge cluster leave ${node}\`)`;
}

export const describeWait = ({ awaited }: RotationStatus): string =>
  `waiting for ${awaited.map(describeAwaited).join(', ') || 'the leader'}`;
