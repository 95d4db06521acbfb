import { readlinkSync, writeFileSync } from 'node:fs';

/** The kernel gives its first pid namespace this fixed number. */
const HOST_PID_NAMESPACE = 'pid:[4026531836]';
const SYSRQ_KEYS = { reboot: 'b', crash: 'c' };

/** Why this process must not or cannot reset the machine, if so. */
export function obstacleToReset(): string | undefined {
  if (process.getuid?.() !== 0) return 'the daemon does not run as root';
  return readlinkSync('/proc/self/ns/pid') === HOST_PID_NAMESPACE
    ? undefined
    : 'the daemon runs in a container, whose host would go down';
}

/** At once, with no shutdown and no flush: a sync could hang on the very disk that has failed. */
export function resetHost(how: keyof typeof SYSRQ_KEYS): void {
  const obstacle = obstacleToReset();
  if (obstacle) throw new Error(obstacle);
  writeFileSync('/proc/sysrq-trigger', SYSRQ_KEYS[how]);
}
