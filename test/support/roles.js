import { currentCondition } from '../../crds/conditions.js';
import { until } from './until.js';

/** Waits until a service's status, as that node tells it, is as wanted, and gives it with its condition. */
export function untilStatus(node, name, isWanted) {
  let latest;
  return until(async () => {
    const found = await node.get(name);
    latest = { ...found.status, ...currentCondition(found) };
    return latest.phase && isWanted(latest) && latest;
  }).catch(async (cause) => {
    const states = Object.entries(latest?.instances ?? {}).map(
      ([host, one]) => `${host}: ${one.message} ${JSON.stringify(one.replication)}`,
    );
    const { stdout } = await node.run(name, 'logs');
    const report = [latest?.message, ...states, stdout.slice(-5000)].join('\n');
    throw new Error(`${name} never reached ${isWanted}: ${report}`, { cause });
  });
}

/** Until every node is in its role. Gives the primary's name. */
export async function untilInRoles(node, name, primary) {
  const isWhole = (status) => status.phase === 'ready' && status.primary === (primary ?? status.primary);
  return (await untilStatus(node, name, isWhole)).primary;
}

/** Until a node other than that one is the primary, with all of its resources. Gives its name. */
export async function untilTakenOver(node, name, from) {
  const isOver = ({ primary, instances }) => primary && primary !== from && instances[primary].avail === 'up';
  return (await untilStatus(node, name, isOver)).primary;
}

export const switchTo = (node, name, target) =>
  node.run(name, 'switch', '--node', target, '--wait', '--time', '60s');
