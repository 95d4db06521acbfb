import { expect, test } from 'vitest';
import { daemon, service, until } from '../support/fixtures.js';
import { untilInRoles, untilStatus } from '../support/roles.js';

const replicated = (name, app) => service(name, { 'app#1': app }, { topology: 'replicated' });

/** An agent that keeps its role in a file, and runs the given script before one of its actions. */
function agent(box, name, before = {}, actions = ['promote', 'demote']) {
  const script = `#!/bin/sh
    cd ${box.folder}
    [ $1 = monitor ] || echo $1 >>${name}.calls
    case $1 in
      meta-data) echo '${['start', ...actions].map((action) => `<action name="${action}"/>`).join('')}';;
      start) ${before.start ?? ':'}; crm_master -v 1; echo 0 >${name}.role;;
      promote) ${before.promote ?? ':'}; echo 8 >${name}.role;;
      demote) echo 0 >${name}.role;;
      stop) rm -f ${name}.role;;
      monitor) exit $(cat ${name}.role || echo 7);;
    esac`;
  box.write(`ocf/resource.d/test/${name}`, script, { mode: 0o755 });
  return replicated(name, {
    type: 'ocf',
    agent: `test:${name}`,
    ocf_root: box.path('ocf'),
    promotable: true,
  });
}

const untilSaid = (box, name, pattern) =>
  untilStatus(box, name, ({ instances }) =>
    Object.values(instances).some(({ message }) => pattern.test(message)),
  );

test("an agent gets Pacemaker's answers, and one that needs more is refused by name", async () => {
  const box = await daemon();
  const questions = [
    'crm_attribute -l forever -n colour -v "deep red" -q; crm_attribute -l forever -n colour -Gq',
    'crm_attribute -l reboot -n colour -Gq; echo $?',
    'crm_attribute -l reboot --name=colour --query --default none',
    'attrd_updater -p -n size -U -3; attrd_updater -n size -Q | cut -d" " -f1,3',
    'crm_master -N other -v -INFINITY; crm_master -N other -GQ',
    'crm_resource -r $OCF_RESOURCE_INSTANCE --meta -g master-max',
  ];
  await box.apply(
    agent(box, 'asks', { start: `(${questions.join('; ')}) >answers` }),
    agent(box, 'spins', { promote: 'until crm_attribute -N other -n lsn -G; do sleep 0.1; done' }),
    agent(box, 'plain', {}, []),
  );
  await untilInRoles(box, 'asks');
  expect(box.lines('answers')).toEqual([
    'deep red',
    '105',
    'scope=status  name=colour value=none',
    'name="size" value="-3"',
    '-INFINITY',
    '1',
  ]);
  await untilSaid(box, 'plain', /ocf:test:plain is not promotable, as it has no promote or demote action/);
  await untilSaid(
    box,
    'spins',
    /failed to start: ocf:test:spins needs Pacemaker, .* `crm_attribute -N other -n lsn -G`/,
  );
  expect(box.lines('spins.calls')).toEqual(['meta-data', 'start', 'promote', 'stop']);

  agent(box, 'spins');
  await untilInRoles(box, 'spins');
});

test('a forking app is demoted before its position is asked, and a wrong position is named', async () => {
  const box = await daemon();
  const note = (name) => `echo ${name} $KEDGE_ROLE $KEDGE_IS_EMPTY >>${box.path('calls')}; true`;
  box.write('position', 'LOADING');
  await box.apply(
    replicated('queue', {
      start: `touch ${box.path('up')}`,
      stop: `rm -f ${box.path('up')}`,
      check: `test -e ${box.path('up')}`,
      promote: note('promote'),
      demote: note('demote'),
      follow: note('follow'),
      position: `${note('position')}; cat ${box.path('position')}`,
    }),
  );
  await untilSaid(box, 'queue', /failed to tell its position: .* it printed "LOADING"/);
  expect(box.lines('calls').slice(0, 3)).toEqual(['demote replica', 'demote replica', 'position replica']);
  box.write('position', 'empty');
  await untilInRoles(box, 'queue');
  expect(box.lines('calls').at(-1)).toBe('promote primary true');

  // A primary that has restarted may have lost its data, so it is elected again before it takes writes.
  box.write('position', '2 17');
  await box.ok('queue', 'restart', '--wait');
  await until(() => box.lines('calls').at(-1) === 'promote primary false');
  expect(box.lines('calls')).toContain('demote primary');
});

test('an app that is found running, and cannot be demoted, is stopped', async () => {
  const box = await daemon();
  box.write('up', '');
  const [stop, check] = [`rm -f ${box.path('up')}`, `test -e ${box.path('up')}`];
  const [start, promote, follow, position] = Array(4).fill('/bin/true');
  await box.apply(
    replicated('queue', { start, stop, check, promote, follow, position, demote: '/bin/false' }),
  );
  await untilSaid(box, 'queue', /failed to start: the demote command exited/);
  expect(box.exists('up')).toBe(false);
});
