import { isRotatedKey, KEY_NAMES } from '../rotation/record.js';
import { describeStep, describeWait } from '../rotation/wording.js';
import { type Finding, warning } from './finding.js';
import type { Survey } from './survey.js';

export function checkRotation({ rotation }: Survey): Finding[] {
  if (!rotation || rotation.step === 'done' || !isRotatedKey(rotation.key)) return [];
  return [
    warning(
      'certificates',
      `The rotation of ${KEY_NAMES[rotation.key]} is unfinished, at ${describeStep(rotation)}. It is ${describeWait(rotation)}.`,
      `Follow it with \`kedge cluster rotate ${rotation.key}\`. Until it ends, the old key may work and no node can join.`,
    ),
  ];
}
