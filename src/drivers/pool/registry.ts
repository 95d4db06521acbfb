import type { PoolDriver } from '../pool-driver.js';
import { drbdPool } from './drbd.js';
import { vgPool, zpoolPool } from './managed.js';
import { directoryPool, loopPool, sharePool, shmPool } from './on-host.js';
import { symmetrixPool } from './symmetrix.js';
import { truenasPool } from './truenas.js';
import { virtualPool } from './virtual.js';

export const POOL_DRIVERS: readonly PoolDriver[] = [
  directoryPool,
  drbdPool,
  loopPool,
  sharePool,
  shmPool,
  symmetrixPool,
  truenasPool,
  vgPool,
  virtualPool,
  zpoolPool,
];
