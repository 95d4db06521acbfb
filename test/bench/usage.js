import { readFileSync, readlinkSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { listPids } from '../../src/host/system/procfs.js';

const MS_A_TICK = 10;

/** Adds up a figure over all of a node's processes. One that ends meanwhile counts for nothing. */
function sumOver(node, figureOf) {
  const namespace = readlinkSync(`/proc/${node.init}/ns/pid`);
  return listPids().reduce((sum, pid) => {
    try {
      return sum + (readlinkSync(`/proc/${pid}/ns/pid`) === namespace ? figureOf(pid) : 0);
    } catch {
      return sum;
    }
  }, 0);
}

/** The processor time of a node's processes, and of the children that they have waited for. */
export function processorMs(node) {
  return sumOver(node, (pid) => {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const ticks = stat.slice(stat.lastIndexOf(')')).split(' ').slice(12, 16);
    return ticks.reduce((sum, count) => sum + count * MS_A_TICK, 0);
  });
}

/** Proportional set size, which divides shared pages among those who map them. */
export function pssMiB(node) {
  return sumOver(
    node,
    (pid) => /^Pss: +(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, 'latin1'))[1] / 1024,
  );
}

/** What a node uses while it is left alone: a percentage of one core, and its memory at the end. */
export async function idleUsage(node, ms) {
  const before = processorMs(node);
  await pause(ms);
  return { percent: (100 * (processorMs(node) - before)) / ms, mebibytes: pssMiB(node) };
}
