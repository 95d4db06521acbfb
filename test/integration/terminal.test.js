import { symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { daemon, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { KEDGE } from '../support/sandbox.js';
import { onTerminal } from '../support/terminal.js';

const ESCAPE = '\x1b';
const flag = { 'fs#1': { type: 'flag' } };
const terminalTest = testNeeding('script', 'stty');

const start = (box, words, size) => onTerminal([...box.program, ...words], { env: box.env, ...size });
const shown = async (...args) => (await start(...args).ended).stdout.replaceAll('\r\n', '\n');

terminalTest("users' text stays text on a terminal, and is exact in a pipe", async () => {
  const box = await daemon();
  const hostile = `${ESCAPE}]0;title\x07${ESCAPE}[2J\x9b31m\u202egnp.exe`;
  box.write('noise', `${hostile}\n`);
  const app = simple(`cat ${box.path('noise')}; exec sleep 1000`);
  await box.applyReady(service('web', { 'app#1': app }, { env: { motto: hostile } }));
  await box.ok('cfg/site', 'create');
  await box.ok('cfg/site', 'add', '--key', 'motto', '--value', hostile);
  const commands = [
    'describe svc web',
    'get svc web -o json',
    'get svc web -o yaml',
    'web config',
    'web eval --kw env.motto',
    'web logs',
    'cfg/site decode --key motto',
  ];
  for (const command of commands) {
    const text = await shown(box, command.split(' '));
    expect(text, command).toContain('gnp.exe');
    for (const control of [ESCAPE, '\x07', '\x9b', '\u202e']) expect(text, command).not.toContain(control);
  }
  expect(await box.ok('cfg/site', 'decode', '--key', 'motto')).toBe(hostile);
});

terminalTest('a narrow terminal folds messages and loses no word; a pipe gets a line a row', async () => {
  const box = await daemon();
  await box.apply(service('broken', { 'app#1': { type: 'simple', start: '/no/such/program', restart: 0 } }));
  const { status } = await box.reaches('broken', 'stalled');
  expect((await box.ok('get', 'svc')).trim().split('\n')).toHaveLength(2);
  for (const columns of [40, 70]) {
    const text = await shown(box, ['get', 'svc'], { columns });
    expect(Math.max(...text.split('\n').map((line) => line.length))).toBeLessThanOrEqual(columns);
    expect(text.replace(/\s+/g, ' ')).toContain(status.message);
  }
  for (const words of [['explain', 'fs.flag'], ['--help'], ['doctor'], ['mon']])
    expect(await shown(box, words, { env: { ...box.env, NO_COLOR: '1' } })).not.toContain(ESCAPE);
});

terminalTest('mon --watch fits the screen, and sends a dumb terminal no escape codes', async () => {
  const box = await daemon();
  await box.applyReady(...Array.from({ length: 20 }, (_, at) => service(`s${at + 10}`, flag)));
  const fitted = start(box, ['mon', '--watch'], { rows: 15 });
  const dumb = start(box, ['mon', '--watch'], { rows: 15, type: 'dumb' });
  await until(() => fitted.stdout.includes('more lines') && dumb.stdout.includes('s29'));
  expect(fitted.stdout.split(`${ESCAPE}[2J`)[1].trimEnd().split('\n')).toHaveLength(14);
  expect(dumb.stdout).not.toContain(ESCAPE);
});

test('completion offers commands, kinds, names and values, and needs no daemon for the rest', async () => {
  const box = sandbox();
  const offered = async (line) =>
    (await box.ok('__complete', ...line.split(' '))).split('\n').filter(Boolean);
  expect(await offered('de')).toEqual(['delete', 'describe']);
  expect(await offered('get s')).toEqual(['sec', 'secret', 'service', 'svc']);
  expect(await offered('get svc ')).toEqual([]);
  expect(await offered('daemon start --')).toEqual([
    '--help',
    '--listen',
    '--metrics-listen',
    '--webhook-listen',
  ]);
  expect(await offered('cluster j')).toEqual(['join']);
  expect(await offered('explain app.simple.min')).toEqual(['app.simple.min_uptime']);
  expect(await offered('get svc --context ')).toEqual(['local']);
  await box.start();
  await box.apply(service('web', flag), service('db', flag, {}, { namespace: 'demo' }));
  const expected = {
    'describe svc ': ['web'],
    '--context local get -n demo svc ': ['db'],
    'get svc -n ': ['demo', 'root'],
    'get svc web -o y': ['yaml'],
    'demo/': ['demo/svc/db'],
    'web sw': ['switch'],
    'web switch --node ': ['n1'],
    'demo/svc/db logs --rid ': ['fs#1'],
  };
  for (const [line, words] of Object.entries(expected)) expect(await offered(line), line).toEqual(words);
});

const SHELLS = {
  bash: [['--norc'], 'source <(kedge completion bash)'],
  zsh: [['-f'], 'autoload -U compinit; compinit -uD; source <(kedge completion zsh)'],
  fish: [['--no-config'], 'kedge completion fish | source'],
};

for (const [shell, [flags, setup]] of Object.entries(SHELLS)) {
  testNeeding(
    'script',
    'stty',
    shell,
  )(`Tab in ${shell} completes a command line that then works`, async () => {
    const box = await daemon();
    symlinkSync(KEDGE, box.path('kedge'));
    box.write('manifest-of-web.json', service('website', flag));
    const env = { ...box.env, PATH: `${box.folder}:${box.env.PATH}`, HOME: box.folder };
    const terminal = onTerminal([shell, ...flags], { env, cwd: box.folder, columns: 200 });
    const type = async (line, answer) => {
      terminal.child.stdin.write(`${line}\n`);
      await until(() => answer.test(terminal.stdout)).catch(() => expect(terminal.stdout).toMatch(answer));
    };
    await type(`${setup}; expr 111 + 222`, /333/);
    await type('kedge app\t--wait -f manif\t', /svc\/website created/);
    await type('kedge descr\tservi\twebs\t', /Kind: +Service/);
    await type('kedge webs\tlo\t', /fs#1: started/);
  });
}

test('a service that is named like a command keeps its actions', async () => {
  const box = await daemon();
  const names = ['dashboard', 'doctor', 'completion', 'import'];
  await box.applyReady(...names.map((name) => service(name, flag)));
  for (const name of names) expect(await box.ok(name, 'get', '--kw', 'fs#1.type')).toBe('flag\n');
});

test.each([
  ['start web --wait', 'the object comes first: kedge web start'],
  ['status', 'try `kedge mon`'],
  ['ps', 'try `kedge get svc`'],
  ['aply -f x', 'did you mean "apply"?'],
])('`kedge %s`, as typed for other tools, is told the right words', async (line, advice) => {
  expect(await sandbox().run(...line.split(' '))).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(advice),
  });
});
