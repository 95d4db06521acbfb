// The flags of `docker run`. They are only parsed, and never reach an engine.
import assert from 'node:assert/strict';
import { runArgs } from '../../../src/drivers/container/run-args.js';
import { LIMITS } from '../../../src/limits.js';
import { many, maybe, number, pick, seq, words } from '../inputs.js';
import { attempt, REFUSED } from '../oracle.js';

const port = seq(number(0, 66_000), pick('', '', seq('-', number(0, 66_000))));
const flag = (names, value) => seq(words(names), pick(' ', '='), value);
const mountOption = words(
  'type=bind src=/a ro ro=0 tmpfs-size=1m tmpfs-mode=700 tmpfs-mode=x bind-propagation=shared',
);
const grammar = many(
  pick(
    seq(words('--rm -it -d --privileged --init --no-healthcheck -P'), pick('', '', '=false')),
    flag('-p --publish', seq(maybe(maybe(words('10.0.0.1: [fd00::1]:')), port, ':'), port, maybe('/udp'))),
    flag('--expose', port),
    flag('-v --tmpfs --device', seq('/a', maybe(':/b'), maybe(':rw'))),
    flag('--mount', seq('target=/a,', many(mountOption, ','))),
    flag('-e -l --sysctl --log-opt --add-host', pick('a=b', '"a=b c"', "'a'", 'a\\ b')),
    flag('--ulimit', seq('nofile=', number(-1, 99), maybe(':', number(-1, 99)))),
    flag('-m --shm-size --memory-swap', words('1g 1.5gb 512 -1')),
    flag('--cpus --pids-limit --stop-timeout --health-retries', pick(number(-1, 9), '1.5', 'Infinity')),
    flag('--health-interval --health-timeout', words('1s 1m30s 9y')),
    flag('--name --net --network-alias --ip -u --restart --entrypoint', words('no web host')),
  ),
  ' ',
);

function check(input) {
  const args = attempt(() => runArgs.parse(input));
  // The engine gets it as JSON, in which a number that is none would turn into null.
  if (args !== REFUSED)
    JSON.stringify(args, (key, value) => {
      assert.ok(typeof value !== 'number' || Number.isFinite(value), `${key} is ${value}`);
      return value;
    });
  return args;
}

const extremes = [
  () => `-${'i'.repeat(1_000_000)}`,
  () => `-p ${'1'.repeat(1_000_000)}x`,
  () => `--mount ${'tmpfs-size=1,'.repeat(80_000)}`,
  () => '-p 1-4096 '.repeat(500),
];

export const target = { grammar, limit: LIMITS.objectBytes, check, extremes };
