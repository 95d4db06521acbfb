import type { Command, Option } from 'commander';

// The other names that OpenSVC's versions have for an action or an option.

const under = (noun: string, actions: string, more = ''): Record<string, string> =>
  Object.fromEntries(actions.split(' ').map((action) => [`${noun} ${action}`, `${action}${more}`]));

const SPELLINGS = new Map(
  Object.entries({
    thaw: 'unfreeze',
    list: 'ls',
    log: 'logs',
    monitor: 'mon',
    del: 'delete',
    prov: 'provision',
    unprov: 'unprovision',
    update: 'set',
    ...under('print', 'status config schedule'),
    'print devs': 'devices',
    'print exposed devs': 'devices',
    'print resource status': 'resources --only-status',
    'schedule ls': 'schedule',
    'edit config': 'edit',
    'validate config': 'validate',
    ...under('config', 'get eval set unset edit validate doc'),
    'config show': 'config',
    'config update': 'set',
    'config ed': 'edit',
    ...under('key', 'add change remove decode edit rename'),
    'key ls': 'keys',
    ...under('container', 'enter logs'),
    'resource ls': 'resources',
    ...under(
      'instance',
      'start stop restart provision unprovision freeze unfreeze clear run delete',
      ' --local',
    ),
    ...under('instance', 'status sync'),
    'instance ls': 'instances',
    'instance device ls': 'devices',
  }),
);
const LONGEST_SPELLING = 3;

const OPTION_SPELLINGS = new Map(
  Object.entries({ '--tag': '--tags', '--subset': '--subsets', '--service': '--selector' }),
);

function withOptionsSpelled(words: readonly string[], takesValue: ReadonlySet<unknown>): string[] {
  const spelled: string[] = [];
  for (const word of words) {
    const isValue = takesValue.has(spelled.at(-1)) || spelled.includes('--');
    spelled.push(
      isValue ? word : word.replace(/^--\w+(?==|$)/, (name) => OPTION_SPELLINGS.get(name) ?? name),
    );
  }
  return spelled;
}

/** The action that starts at a word, under its own name, and how many words it takes up. */
function actionAt(words: readonly string[], at: number): { action: string; length: number } {
  for (let length = Math.min(LONGEST_SPELLING, words.length - at); length > 0; length--) {
    const action = SPELLINGS.get(
      words
        .slice(at, at + length)
        .join(' ')
        .replace(/ list$/, ' ls'),
    );
    if (action) return { action, length };
  }
  return { action: words[at] ?? '', length: 1 };
}

export const flagsOf = (options: readonly Option[]): Set<unknown> =>
  new Set(options.flatMap(({ long, short }) => [long ?? [], short ?? []].flat()));

/** Puts the action first and under its own name, as options may come before it. */
export function actionFirst(program: Command, given: readonly string[]): string[] {
  const options = program.commands.flatMap((command) => command.options);
  const [known, takesValue] = [flagsOf(options), flagsOf(options.filter(({ required }) => required))];
  const words = withOptionsSpelled(given, takesValue);
  const isAction = (at: number): boolean =>
    program.commands.some((command) => command.name() === actionAt(words, at).action.split(' ')[0]);
  let at = 0;
  while (words[at]?.startsWith('-')) {
    // What follows an unknown option may be its value. The action's own grammar then names that option.
    const mayTakeValue = !known.has(words[at]) && !isAction(at + 1) && isAction(at + 2);
    at += takesValue.has(words[at]) || mayTakeValue ? 2 : 1;
  }
  if (at >= words.length) return words;
  const { action, length } = actionAt(words, at);
  return [...action.split(' '), ...words.toSpliced(at, length)];
}
