/**
 * What a node of an earlier release would misread, and what is therefore refused until every node has it.
 * Each node lists these in its status, so a name is never changed or removed.
 */
export const FEATURES = [
  'host-support',
  'probes',
  'rollouts',
  'endpoints',
  'roles',
  'disks',
  'drbd',
  'reservations',
  'overlays',
  'custom-kinds',
  'notifiers',
  'task-delays',
  'key-rotation',
] as const;

export type Feature = (typeof FEATURES)[number];
