import { own } from '../../../util/records.js';
import {
  type Action,
  type Answer,
  all,
  any,
  type Filter,
  isDevice,
  isWithin,
  type Knock,
  not,
  type Rule,
} from './ruleset.js';

// Reads what `iptables-save` prints. Pure.

function hasPort({ port }: Knock, list: string): boolean {
  return list.split(',').some((range) => {
    const [first, last = first] = range.split(':');
    return Number(first) <= port && port <= Number(last);
  });
}

const isNew = (_: Knock, states: string): boolean => states.split(',').includes('NEW');

const MATCHES: Record<string, (knock: Knock, value: string) => Answer> = {
  '-p': (_, protocol) => ['tcp', '6', 'all'].includes(protocol),
  '-i': ({ device }, pattern) => isDevice(device, pattern, '+'),
  '-s': ({ from }, range) => isWithin(from, range),
  '-d': ({ to }, range) => isWithin(to, range),
  '--dport': hasPort,
  '--dports': hasPort,
  '--ctstate': isNew,
  '--state': isNew,
  '--dst-type': (_, types) => any(types.split(',').map((type) => type === 'LOCAL')),
  '--comment': () => true,
  '-m': (_, name) => /^(tcp|multiport|conntrack|state|addrtype|comment)$/.test(name) || undefined,
};

const VERDICTS: Record<string, Action> = { ACCEPT: 'accept', DROP: 'drop', REJECT: 'drop', RETURN: 'return' };

/** Nothing for a rule that decides nothing, such as one that logs. */
function ruleOf(words: string[], chains: ReadonlyMap<string, unknown>): Rule | undefined {
  const end = words.findIndex((word) => word === '-j' || word === '-g');
  const target = words[end + 1] ?? '';
  if (end < 0) return undefined;
  // A program decides of what is queued.
  if (target.endsWith('QUEUE')) return { matches: () => undefined, action: 'accept' };
  const toChain = words[end] === '-g' ? { goto: target } : { jump: target };
  const action = chains.has(target) ? toChain : own(VERDICTS, target);
  const matches = (knock: Knock): Answer =>
    all(
      words.slice(0, end).map((word, index) => {
        if (!word.startsWith('-')) return true;
        const answer = own(MATCHES, word)?.(knock, words[index + 1] ?? '');
        return words[index - 1] === '!' ? not(answer) : answer;
      }),
    );
  return action && { matches, action };
}

export function parseIptables(tool: Filter['tool'], saved: string): Filter[] {
  const table = /^\*filter\n(.*?)^COMMIT/ms.exec(saved)?.[1];
  if (!table) return [];
  const chains = new Map<string, Rule[]>([...table.matchAll(/^:(\S+)/gm)].map(([, name = '']) => [name, []]));
  for (const [, chain = '', text = ''] of table.matchAll(/^-A (\S+) (.*)/gm)) {
    const rule = ruleOf(text.match(/"(?:\\.|[^"\\])*"|\S+/g) ?? [], chains);
    if (rule) chains.get(chain)?.push(rule);
  }
  return [
    {
      tool,
      table: 'filter',
      entry: 'INPUT',
      policy: /^:INPUT DROP/m.test(table) ? 'drop' : 'accept',
      chains,
    },
  ];
}
