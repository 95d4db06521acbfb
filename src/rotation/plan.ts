import { type RotatedKey, type Rotation, STEPS, type Step } from './record.js';

// How a rotation moves on. All pure.

/** How far one node has got. */
export type Position = Pick<Rotation, 'serial' | 'step'>;

export type Move =
  /** Take the step on this node. */
  | { type: 'take' }
  /** Every node has taken it, and this one leads. */
  | { type: 'advance'; to: Step }
  | { type: 'wait' }
  | { type: 'rest' };

export interface Viewpoint {
  self: string;
  /** All members, whether they are up or not. */
  nodes: readonly string[];
  leader: string | undefined;
}

export function newRotation(id: string, key: RotatedKey, last: Rotation | undefined): Rotation {
  const serial = (last?.serial ?? 0) + 1;
  return { id, serial, key, step: 'prepare', acks: [], obstacles: {}, recipients: {}, wrapped: {} };
}

export const awaitedNodes = ({ step, acks }: Rotation, nodes: readonly string[]): string[] =>
  step === 'done' ? [] : nodes.filter((node) => !acks.includes(node));

export function nextMove(rotation: Rotation | undefined, { self, nodes, leader }: Viewpoint): Move {
  const to = rotation && STEPS[STEPS.indexOf(rotation.step) + 1];
  if (!to || !nodes.includes(self)) return { type: 'rest' };
  const awaited = awaitedNodes(rotation, nodes);
  if (awaited.includes(self)) return { type: 'take' };
  return awaited.length === 0 && leader === self ? { type: 'advance', to } : { type: 'wait' };
}

/** A node acks only once its etcd is back, so the acks alone let one restart at a time. */
export const etcdTurnOf = (rotation: Rotation, etcdNodes: readonly string[]): string | undefined =>
  awaitedNodes(rotation, etcdNodes)[0];

export function withObstacle(rotation: Rotation, node: string, obstacle: string | undefined): Rotation {
  const { [node]: _, ...others } = rotation.obstacles;
  return { ...rotation, obstacles: obstacle === undefined ? others : { ...others, [node]: obstacle } };
}

export function withAck(rotation: Rotation, node: string, recipient: string | undefined): Rotation {
  const recipients = recipient ? { ...rotation.recipients, [node]: recipient } : rotation.recipients;
  return { ...withObstacle(rotation, node, undefined), acks: [...rotation.acks, node], recipients };
}

export function atStep(rotation: Rotation, step: Step, nodes: readonly string[]): Rotation {
  const next = { ...rotation, step, acks: [], obstacles: {} };
  if (step !== 'done') return next;
  const departed = Object.keys(rotation.wrapped).filter((node) => !nodes.includes(node));
  return { ...next, recipients: {}, wrapped: {}, departed };
}

export function isBefore(one: Position | undefined, other: Position): boolean {
  if (one?.serial !== other.serial) return (one?.serial ?? 0) < other.serial;
  return STEPS.indexOf(one.step) < STEPS.indexOf(other.step);
}
