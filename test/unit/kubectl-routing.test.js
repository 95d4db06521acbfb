import { expect, test } from 'vitest';
import { KUBECTL_COMMANDS } from '../../src/cli/grammar/kubectl.js';
import { buildObjectProgram } from '../../src/cli/object/program.js';
import { route } from '../../src/cli/route.js';

const cli = { program: 'kedge' };
const routed = async (line) => {
  const [program, words] = await route(cli, line.split(' '));
  return `${program.name()}: ${words.join(' ')}`;
};

const SPELLED = [
  'print status',
  'print config --eval',
  'config show',
  'edit config',
  'thaw',
  'log -n 5',
  'logs -fn 5',
  '-n 5 logs',
  '--rid app#1 start',
  '--namespace demo stop --wait',
  '-p start',
  '--tag a stop',
  'instance start',
  'key add --key a --value -l',
  'set --kw a=b --kw c=d',
  'scale --to 3',
  'sync full',
  'enter -- ls /',
  'status -o json',
  'status --help',
  'status --bogus',
];

/** What the words do for a service with a plain name. */
const plain = new Map();
async function expectSameAsAnyService(word, rest) {
  if (!plain.has(rest)) plain.set(rest, await routed(`web ${rest}`));
  expect(await routed(`${word} ${rest}`)).toBe(plain.get(rest).replace('web', word));
}

test('a service named like a command takes every action, however it is spelled', async () => {
  const actions = buildObjectProgram(cli, 'web').commands.map((action) => action.name());
  for (const rest of [...actions, ...SPELLED]) await expectSameAsAnyService('logs', rest);
});

test.each(KUBECTL_COMMANDS)('%s is a service before an action, and otherwise the command', async (word) => {
  for (const rest of [
    'status',
    'start',
    'logs',
    'print status',
    '--rid app#1 stop',
    '-p start',
    'edit config',
  ])
    await expectSameAsAnyService(word, rest);
  expect(await routed(`-s ${word} status`)).toBe(`kedge ${word}: status`);
  for (const rest of ['web', 'svc/status', 'svc start', '--help', 'pushgateway', '-n status web'])
    expect(await routed(`${word} ${rest}`)).toBe(`kedge: ${word} ${rest}`);
});

test("an action's name is no action where it is a kind with a name, or an option's value", async () => {
  const lines = [
    'edit config site',
    'label config site a=b',
    'logs -l run',
    'logs -c sync web',
    'patch -p start svc web',
  ];
  for (const line of lines) expect(await routed(line)).toBe(`kedge: ${line}`);
});

test("kubectl's ways to write an option's value are understood", async () => {
  expect(
    await routed('label svc a x=y -n=demo --overwrite=true --all=false --dry-run=client -o=jsonpath={.a}'),
  ).toBe('kedge: label svc a x=y -n demo --overwrite --dry-run -o jsonpath={.a}');
});

test('a backup file may still be named runs', async () => {
  for (const word of ['backup', 'restore']) {
    expect(await routed(`${word} runs`)).toBe(`kedge: ${word} runs`);
    expect(await routed(`-s ${word} runs`)).toBe(`kedge ${word}: runs`);
  }
});
