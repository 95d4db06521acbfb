import type { Command } from 'commander';

/** The other names that OpenSVC's versions have for an action. */
const SPELLINGS = new Map(
  Object.entries({
    thaw: 'unfreeze',
    list: 'ls',
    log: 'logs',
    monitor: 'mon',
    'print status': 'status',
    'print config': 'config',
    'print schedule': 'schedule',
    'schedule list': 'schedule',
    'edit config': 'edit',
    'config show': 'config',
    'config update': 'set',
    ...Object.fromEntries(
      ['get', 'eval', 'set', 'unset', 'edit'].map((action) => [`config ${action}`, action]),
    ),
    ...Object.fromEntries(
      ['add', 'change', 'remove', 'decode', 'edit'].map((action) => [`key ${action}`, action]),
    ),
    'key list': 'keys',
    'instance status': 'status',
    ...Object.fromEntries(
      [
        'start',
        'stop',
        'restart',
        'provision',
        'unprovision',
        'freeze',
        'unfreeze',
        'clear',
        'run',
        'delete',
      ].map((action) => [`instance ${action}`, `${action} --local`]),
    ),
  }),
);

/** Puts the action first and under its own name, as options may come before it. */
export function actionFirst(program: Command, words: readonly string[]): string[] {
  const options = program.commands.flatMap((command) => command.options).filter(({ required }) => required);
  const takesValue = new Set(options.flatMap(({ long, short }) => [long, short]));
  let at = 0;
  while (words[at]?.startsWith('-')) at += takesValue.has(words[at]) ? 2 : 1;
  const [first, second] = words.slice(at);
  if (first === undefined) return [...words];
  const pair = SPELLINGS.get(`${first} ${second}`);
  const action = pair ?? SPELLINGS.get(first) ?? first;
  return [...action.split(' '), ...words.toSpliced(at, pair ? 2 : 1)];
}
