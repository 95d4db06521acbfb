import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { runArgs } from '../../src/drivers/container/run-args.js';
import { load } from '../support/config.js';

const SWITCHES = '--read-only -P -i -t --init --privileged --oom-kill-disable -d --rm --no-healthcheck';
/** A value, and the flags that take it. */
const VALUES = {
  '/a:/b': '-v',
  'type=tmpfs,target=/t': '--mount',
  '/dev/a': '--tmpfs --device --env-file -w --entrypoint --cgroup-parent',
  '"c 1:3 r"': '--device-cgroup-rule',
  '64m': '--shm-size -m --memory-swap --memory-reservation',
  '10.0.0.1': '--ip --dns',
  'fd00::1': '--ip6',
  '02:00:00:00:00:01': '--mac-address',
  'db:10.0.0.1': '--add-host',
  'nofile=1': '-e --sysctl --ulimit -l --log-opt',
  host: '--network --pid --ipc --uts --userns --cgroupns',
  no: '--restart',
  '2s': '--health-interval --health-timeout --health-start-period',
  10: `-p --expose --stop-signal --stop-timeout --memory-swappiness --cpus -c --cpu-quota --cpu-period --cpuset-cpus
    --cpuset-mems --blkio-weight --pids-limit --oom-score-adj --health-retries`,
  word: `--volumes-from --network-alias --dns-option --dns-search -h --domainname -u --group-add --cap-add --cap-drop
    --security-opt --runtime --name --log-driver --health-cmd`,
};
const USES = new Map([
  ...SWITCHES.split(' ').map((flag) => [flag, flag]),
  ...Object.entries(VALUES).flatMap(([value, flags]) =>
    flags.split(/\s+/).map((flag) => [flag, `${flag} ${value}`]),
  ),
]);

const messagesOf = (rid, lines) =>
  load(`[${rid}]\ntype = docker\nimage = busybox\n${lines}\n`, 'web.conf').messages;

test('these tests know each flag of the docs', () => {
  const docs = readFileSync(new URL('../../docs/containers.md', import.meta.url), 'utf8');
  const rows = docs.split('## `run_args`')[1].split('\n## ')[0].match(/^\|.*/gm).join('');
  const documented = [...rows.matchAll(/`(-[^` ]+)/g)].map(([, flag]) => flag);
  const tested = [...USES.keys()].map((flag) => flag.replace(/^--health-.*/, '--health-*'));
  expect(new Set(tested)).toEqual(new Set(documented));
});

test.each([...USES.values()])('run_args = %s is accepted alone', (use) => {
  expect(messagesOf('container#1', `run_args = ${use}`)).toEqual([]);
  // A task is never detached.
  if (use !== '-d') expect(messagesOf('task#1', `run_args = ${use}`)).toEqual([]);
  // It asks for what Kedge does anyway.
  if (use !== '--restart no') expect(runArgs.parse(use)).not.toEqual(runArgs.parse(''));
});

test.each([
  ['--rm', 'rm'],
  ['--interactive', 'interactive'],
  ['--tty', 'tty'],
  ['--init', 'init'],
  ['--privileged', 'privileged'],
  ['--read-only', 'read_only'],
])('%s contradicts only a keyword that is set to the opposite', (flag, keyword) => {
  for (const isOn of [true, false]) {
    const withKeyword = (line) => messagesOf('container#1', `run_args = ${flag}=${isOn}\n${line}`);
    expect([withKeyword(''), withKeyword(`${keyword} = ${isOn}`)]).toEqual([[], []]);
    const [message] = withKeyword(`${keyword} = ${!isOn}`);
    expect(message).toContain(`${flag} contradicts the keyword ${keyword}`);
    expect(message.includes('warning')).toBe(keyword === 'read_only');
  }
});
