import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { invalid, messageOf } from '../../errors.js';
import { LIMITS } from '../../limits.js';
import { hasGlob } from '../../util/glob.js';
import { quoted } from '../../util/text.js';
import { type ObjectPath, parsePath } from '../language/object-path.js';

export type Operator = '=' | '!=' | '<' | '>' | '<=' | '>=' | '~' | '~=' | ':';

export type Test =
  | { type: 'path'; path: ObjectPath }
  /** A glob over `namespace/kind/name`. */
  | { type: 'glob'; pattern: string }
  | { type: 'keyword'; key: string; operator: Operator; value: string };

export type Term = Test & { isNegated: boolean };

/** A union of intersections. */
export type Selector = Term[][];

const FILTER = /^([\w#.@*?-]*?)(<=|>=|!=|~=|[<>=~]|:$)([\s\S]*)$/;

function keywordTest(key: string, operator: Operator, value: string): Test {
  if (key === '' || key.endsWith('.')) throw new Error(`a keyword is missing before ${operator}`);
  if (/^[<>]/.test(operator) && value === '') throw new Error(`a value is missing after ${operator}`);
  if (operator !== '~' && /^[<>=]/.test(value)) throw new Error(`${operator}${value[0]} is not an operator`);
  // Compiled only to hear of a fault now.
  if (operator === '~') new RegExp(value);
  return { type: 'keyword', key, operator, value };
}

function globTest(text: string, namespace: string): Test {
  if (/\[[^\]]*$/.test(text)) throw new Error('a [ is never closed');
  const parts = text.split('/').length;
  if (parts > 3) throw new Error('a path has at most three parts');
  if (text === '*' && namespace === ROOT_NAMESPACE) return { type: 'glob', pattern: '*/svc/*' };
  if (parts === 3 || text.includes('**')) return { type: 'glob', pattern: text };
  return { type: 'glob', pattern: parts === 2 ? `${namespace}/${text}` : `${namespace}/svc/${text}` };
}

function parseTest(text: string, namespace: string): Test {
  const [, key, operator, value = ''] = FILTER.exec(text) ?? [];
  if (key !== undefined) return keywordTest(key, operator as Operator, value);
  // No name holds an underscore, so this can only ask whether a keyword is set.
  if (/^[\w.#]*_[\w.#]*$/.test(text)) return keywordTest(text, ':', '');
  if (text === '') throw new Error('a term is empty');
  const stray = /[^\w./*?[\]!^-]/.exec(text);
  if (stray) throw new Error(`${quoted(stray[0])} has no meaning in a path`);
  return hasGlob(text) ? globTest(text, namespace) : { type: 'path', path: parsePath(text, namespace) };
}

/** `,` joins alternatives, `+` joins conditions and binds tighter, and `!` negates one term. */
export function parseSelector(text: string, namespace = ROOT_NAMESPACE): Selector {
  if (text.length > LIMITS.selectorLength) {
    throw invalid(
      `the selector is longer than the limit of ${LIMITS.selectorLength} characters; pass a long list on stdin`,
    );
  }
  try {
    return text.split(',').map((alternative) =>
      alternative.split('+').map((written) => {
        const term = written.trim();
        return { ...parseTest(term.replace(/^!/, ''), namespace), isNegated: term.startsWith('!') };
      }),
    );
  } catch (error) {
    throw invalid(`bad selector ${quoted(text)}: ${messageOf(error)}`);
  }
}

/** The one object that a selector names, if it is nothing but a path. */
export function solePath(selector: Selector): ObjectPath | undefined {
  const [term, ...others] = selector.flat();
  return term?.type === 'path' && !term.isNegated && others.length === 0 ? term.path : undefined;
}
