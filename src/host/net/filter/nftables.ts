import { isV6 } from '../../../util/ip/address.js';
import { getOrAdd, isRecord, own } from '../../../util/records.js';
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

// Reads what `nft --json list ruleset` prints. Pure.

type Statement = Record<string, unknown>;
interface Placed {
  family: string;
  table: string;
}
interface Item {
  chain?: Placed & { name: string; hook?: string; policy?: string };
  rule?: Placed & { chain: string; expr: Statement[] };
  set?: Placed & { name: string; elem?: unknown[] };
}
type Sets = ReadonlyMap<string, unknown[]>;
/** Whether a field of the packet has one value, or lies in one range. */
type Field = (knock: Knock, value: unknown) => Answer;

const VERDICTS: Record<string, Action> = { accept: 'accept', drop: 'drop', reject: 'drop', return: 'return' };
const WITHOUT_EFFECT = ['counter', 'log', 'comment', 'continue'];

const tableOf = ({ family, table }: Placed): string => `${family} ${table}`;
const isTcp: Field = (_, value) => value === 'tcp' || value === 6;
const onDevice: Field = ({ device }, name) =>
  typeof name === 'string' ? isDevice(device, name, '*') : undefined;

function hasAddress(address: string | undefined, value: unknown): Answer {
  if (typeof value === 'string') return isWithin(address, value);
  if (!isRecord(value) || !isRecord(value.prefix)) return undefined;
  return isWithin(address, `${value.prefix.addr}/${value.prefix.len}`);
}

const FIELDS: Record<string, Field> = {
  'meta iif': onDevice,
  'meta iifname': onDevice,
  'meta l4proto': isTcp,
  'meta nfproto': ({ to }, family) => family === (isV6(to) ? 'ipv6' : 'ipv4'),
  'ct state': (_, state) => state === 'new',
  'ct status': (_, status) => (status === 'dnat' ? false : undefined),
  protocol: isTcp,
  nexthdr: isTcp,
  saddr: ({ from }, value) => hasAddress(from, value),
  daddr: ({ to }, value) => hasAddress(to, value),
  dport({ port }, value) {
    const [first, last] = isRecord(value) && Array.isArray(value.range) ? value.range : [value, value];
    return typeof first === 'number' ? first <= port && port <= last : undefined;
  },
};

function valuesOf(right: unknown, sets: Sets): unknown[] | undefined {
  if (typeof right === 'string' && right.startsWith('@')) return sets.get(right.slice(1));
  return [isRecord(right) && 'set' in right ? right.set : right].flat();
}

function answerOf({ op, left, right }: Statement, sets: Sets, knock: Knock): Answer {
  const [kind, subject] = Object.entries(isRecord(left) ? left : {})[0] ?? [];
  if (!isRecord(subject)) return undefined;
  const { protocol, field, key } = subject;
  // A field of a header that the packet lacks matches nothing, even when negated.
  if (protocol && !['tcp', 'th', isV6(knock.to) ? 'ip6' : 'ip'].includes(String(protocol))) return false;
  const has = own(FIELDS, kind === 'payload' ? String(field) : `${kind} ${key}`);
  const values = valuesOf(right, sets);
  if (!has || !values || !['==', 'in', '!='].includes(String(op))) return undefined;
  const answer = any(values.map((value) => has(knock, value)));
  return op === '!=' ? not(answer) : answer;
}

function actionOf(statement: Statement): Action | undefined {
  const [kind = '', value] = Object.entries(statement)[0] ?? [];
  const target = isRecord(value) ? String(value.target) : '';
  if (kind === 'jump') return { jump: target };
  return kind === 'goto' ? { goto: target } : own(VERDICTS, kind);
}

/** A map of verdicts stands for one rule for each of its entries. */
function rulesOf(statements: readonly Statement[], sets: Sets): Rule[] {
  const [before, last = {}] = [statements.slice(0, -1), statements.at(-1)];
  const { key, data } = isRecord(last.vmap) ? last.vmap : { key: undefined, data: undefined };
  if (isRecord(data) && Array.isArray(data.set))
    return data.set.flatMap(([right, verdict]: [unknown, Statement]) =>
      rulesOf([...before, { match: { op: '==', left: key, right } }, verdict], sets),
    );
  const answers = (knock: Knock): Answer[] =>
    before.map((statement) =>
      isRecord(statement.match)
        ? answerOf(statement.match, sets, knock)
        : WITHOUT_EFFECT.some((kind) => kind in statement) || undefined,
    );
  // These may accept, by what cannot be read here.
  if (['vmap', 'queue', 'xt'].some((kind) => kind in last))
    return [{ matches: (knock) => all([...answers(knock), undefined]), action: 'accept' }];
  const action = actionOf(last);
  return action ? [{ matches: (knock) => all(answers(knock)), action }] : [];
}

export function parseNftables(json: string): Filter[] {
  const items: Item[] = JSON.parse(json).nftables;
  return items.flatMap(({ chain }): Filter | [] => {
    if (chain?.hook !== 'input' || !['inet', 'ip', 'ip6'].includes(chain.family)) return [];
    const table = tableOf(chain);
    const sets = new Map(
      items.flatMap(({ set }) => (set && tableOf(set) === table ? [[set.name, set.elem ?? []]] : [])),
    );
    const chains = new Map<string, Rule[]>();
    for (const { rule } of items)
      if (rule && tableOf(rule) === table)
        getOrAdd(chains, rule.chain, () => []).push(...rulesOf(rule.expr, sets));
    return {
      tool: 'nft',
      table,
      entry: chain.name,
      policy: chain.policy === 'drop' ? 'drop' : 'accept',
      chains,
    };
  });
}
