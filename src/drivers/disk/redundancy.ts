import type { Observation } from '../driver.js';

// What a disk that is in trouble says. No restart would mend any of it. Each takes a clause.

/** It stays `up`, so that not even a declared `restart` or `monitor` takes down what still works. */
export const degraded = (how: string): Observation => ({
  status: 'up',
  degradation: how,
  log: [{ level: 'warn', message: how }],
});

export const rebuilding = (how: string): Observation => ({
  status: 'up',
  lack: how,
  log: [{ level: 'warn', message: how }],
});

export const failed = (how: string): Observation => ({
  status: 'warn',
  isBeyondRestart: true,
  hindrance: how,
  log: [{ level: 'error', message: how }],
});
