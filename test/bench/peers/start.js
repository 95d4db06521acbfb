import { launch } from '../../support/sandbox.js';

/** Starts a peer's daemon on a node, which it can then neither reboot nor set the clock of. */
export function startOn(node, ...argv) {
  const confined = ['setpriv', '--bounding-set', '-sys_boot,-sys_time,-sys_module'];
  return launch([...node.enter, ...confined, 'setsid', ...argv], { env: node.env });
}
