import { expect, test } from 'vitest';
import { buildProgram } from '../../src/cli/grammar/program.js';
import { buildObjectProgram } from '../../src/cli/object/program.js';
import { splitShellWords } from '../../src/config/language/words.js';

const cli = { program: 'kedge' };
const withDescendants = (command) => [command, ...command.commands.flatMap(withDescendants)];
const programs = () => [
  buildProgram(cli),
  ...['web', 'cluster', 'node'].map((word) => buildObjectProgram(cli, word)),
];

function examplesOf(command) {
  let help = '';
  command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
  return (help.split('\nExamples:\n')[1] ?? '').split('\n').filter(Boolean);
}

/** Parses an example with the real grammar, and gives the name of the command that would run. */
function commandOf(example) {
  const words = splitShellWords(example.replace(/ [>|] .*/, '')).slice(1);
  const own = buildProgram(cli);
  const isCommand = own.commands.some((command) => command.name() === words[0]);
  const program = isCommand ? own : buildObjectProgram(cli, words.shift());
  let ran;
  for (const command of withDescendants(program).filter(({ commands }) => commands.length === 0))
    command.action(() => (ran = command.name()));
  program.parse(words, { from: 'user' });
  return ran;
}

test('every command has examples in its help, which parse as that command', () => {
  const commands = programs().flatMap(withDescendants);
  expect(commands.length).toBeGreaterThan(100);
  for (const command of commands) {
    const examples = examplesOf(command);
    expect(examples, command.name()).not.toEqual([]);
    const names = examples.map(commandOf);
    if (command.commands.length === 0) expect([...new Set(names)]).toEqual([command.name()]);
  }
});
