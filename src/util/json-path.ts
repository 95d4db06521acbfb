import { query } from 'jsonpath-rfc9535';
import { isRecord, own } from './records.js';

// Kubernetes writes JSONPath without the `$`, and with names that the standard would have in brackets.

/** A quoted text, or a name after one or two dots. A backslash keeps a dot within a name. */
const QUOTED_OR_NAME = /("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|(\.{1,2})((?:[\p{L}\p{N}_#/:@-]|\\.)+)/gu;
const NUMBER_BEFORE = /[=<>]\s*-?\d+$/;

function standardForm(path: string): string {
  const rooted = `$${path
    .trim()
    .replace(/^[$@]/, '')
    .replace(/^(?=[^.[])/, '.')
    .replace(/^\.$/, '')}`;
  const bracketed = (whole: string, quoted: string, dots: string, name: string, at: number): string => {
    if (quoted) return quoted.replaceAll('\\.', '.');
    if (NUMBER_BEFORE.test(rooted.slice(0, at))) return whole;
    return `${dots === '..' ? dots : ''}[${JSON.stringify(name.replace(/\\(.)/g, '$1'))}]`;
  };
  return rooted.replace(/(?<!\.)\.\[/g, '[').replace(QUOTED_OR_NAME, bracketed);
}

type Select = (data: unknown) => unknown[];

const NAME_LIST = /^\[\s*'(?:[^'\\]|\\.)*'(?:\s*,\s*'(?:[^'\\]|\\.)*')*\s*\]/;

/** The places of a character, outside of quotes and brackets. */
export function outermost(text: string, character: string): number[] {
  const places: number[] = [];
  let depth = 0;
  for (const { 0: token, index } of text.matchAll(/"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\\.|./gs)) {
    if (token === character && depth === 0) places.push(index);
    if (token === '[' || token === '(') depth += 1;
    if (token === ']' || token === ')') depth -= 1;
  }
  return places;
}

/** A key of that very name comes first. Failing that, its dots lead down, as they do in Kubernetes. */
function fieldAt(data: unknown, name: string): unknown[] {
  const below = (keys: string[]): unknown =>
    keys.reduce(
      (within, key) => (isRecord(within) ? own(within, key.replace(/\\(.)/g, '$1')) : undefined),
      data,
    );
  const found = [below([name]), below(name.split(/(?<!\\)\./))];
  return found.filter((value) => value !== undefined).slice(0, 1);
}

/** The standard has no `['metadata.name','spec.size']`, so the path is cut there. */
function selectorOf(path: string): Select {
  for (const at of outermost(path, '[')) {
    const [list] = NAME_LIST.exec(path.slice(at)) ?? [];
    if (!list || path.endsWith('..', at)) continue;
    const names = [...list.matchAll(/'((?:[^'\\]|\\.)*)'/g)].map(([, name = '']) => name);
    const [before, after] = [
      selectorOf(path.slice(0, at).replace(/\.$/, '')),
      selectorOf(path.slice(at + list.length)),
    ];
    return (data) => {
      const parents = before(data);
      return names.flatMap((name) => parents.flatMap((parent) => fieldAt(parent, name))).flatMap(after);
    };
  }
  const standard = standardForm(path);
  const select: Select = (data) => query(data as Parameters<typeof query>[0], standard);
  select({});
  return select;
}

/** Gives the way to find all that a path such as `.status.conditions[?(@.type=="Ready")].status` selects. */
export function compileJsonPath(path: string): Select {
  try {
    return selectorOf(path);
  } catch (cause) {
    throw new Error(`"${path}" is not a JSONPath, such as .spec.size or .status.conditions[0].reason`, {
      cause,
    });
  }
}
