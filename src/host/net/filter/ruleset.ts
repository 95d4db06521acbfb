import { isIP } from 'node:net';
import { isV6 } from '../../../util/ip/address.js';
import { contains } from '../../../util/ip/range.js';

// What a packet filter would do with a new TCP connection to this host. Pure.

export interface Knock {
  device: string;
  /** Unset for a sender that is not known yet. */
  from?: string;
  to: string;
  port: number;
}

/** Undefined where it cannot be told, as for a match that Kedge does not know. */
export type Answer = boolean | undefined;

export type Action = 'accept' | 'drop' | 'return' | { jump: string } | { goto: string };

export interface Rule {
  matches(knock: Knock): Answer;
  action: Action;
}

/** A chain that incoming packets pass, with the other chains of its table. */
export interface Filter {
  tool: 'nft' | 'iptables' | 'ip6tables';
  /** As the tool names it, such as `inet filter`. */
  table: string;
  entry: string;
  policy: 'accept' | 'drop';
  chains: ReadonlyMap<string, readonly Rule[]>;
}

export const not = (answer: Answer): Answer => (answer === undefined ? undefined : !answer);
export const all = (answers: readonly Answer[]): Answer =>
  answers.includes(false) ? false : answers.includes(undefined) ? undefined : true;
export const any = (answers: readonly Answer[]): Answer => not(all(answers.map(not)));

/** `range` may be one address. */
export function isWithin(address: string | undefined, range: string): Answer {
  const [first = '', prefix = isV6(first) ? '128' : '32'] = range.split('/');
  if (address === undefined || !isIP(first) || !/^\d+$/.test(prefix)) return undefined;
  return contains(`${first}/${prefix}`, `${address}/${isV6(address) ? 128 : 32}`);
}

export const isDevice = (device: string, pattern: string, wildcard: string): boolean =>
  pattern.endsWith(wildcard) ? device.startsWith(pattern.slice(0, -1)) : device === pattern;

type End = 'accept' | 'drop' | 'return';

/** The chains that the packet passes if it is dropped whatever the unknown matches say, and otherwise nothing. */
export function trailToDrop({ entry, policy, chains }: Filter, knock: Knock): string[] | undefined {
  const visited = new Map<string, Set<End>>();
  const endsOfAction = (action: Action): Set<End> =>
    typeof action === 'string' ? new Set([action]) : endsOf('jump' in action ? action.jump : action.goto);

  function endsOf(chain: string): Set<End> {
    const known = visited.get(chain);
    if (known) return known;
    const ends = new Set<End>();
    visited.set(chain, ends);
    for (const { matches, action } of chains.get(chain) ?? []) {
      const answer = matches(knock);
      if (answer === false) continue;
      const reached = new Set(endsOfAction(action));
      const comesBack = typeof action === 'object' && 'jump' in action && reached.delete('return');
      for (const end of reached) ends.add(end);
      if (answer && !comesBack) return ends;
    }
    return ends.add('return');
  }

  const isDropped = [...endsOf(entry)].every((end) => (end === 'return' ? policy : end) === 'drop');
  return isDropped ? [...visited.keys()] : undefined;
}
