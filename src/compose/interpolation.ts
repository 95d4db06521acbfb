import { LIMITS, mebibytes } from '../limits.js';
import type { Place } from '../manifest/document.js';
import { ComposeFault, type Report } from './report.js';

// Compose's `$NAME` and `${NAME:-default}`.

/** A variable that went into a text. It has no value if it is unset. */
export interface Use {
  name: string;
  value?: string;
}

export interface Interpolated {
  text: string;
  /** Also those that went into the variables themselves. */
  uses: Use[];
}

export type Variables = ReadonlyMap<string, Interpolated>;

export interface Scope {
  lookup(name: string): Interpolated | undefined;
  place(): Place;
  report: Report;
}

const BRACED = /^([a-z_]\w*)(?:(:?)([-+?])(.*))?$/is;

/** The index of the brace that closes the one before `start`. */
function closingBrace(text: string, start: number): number | undefined {
  for (let [at, depth] = [start, 1]; at < text.length; at++) {
    if (text[at] === '{') depth++;
    else if (text[at] === '}' && --depth === 0) return at;
  }
  return undefined;
}

function substitute(expression: string, scope: Scope, depth: number): Interpolated {
  const [, name, colon, operator, operand = ''] = BRACED.exec(expression) ?? [];
  if (!name)
    throw new ComposeFault(
      scope.place(),
      'a variable is $NAME, or in braces with one of :- - :? ? :+ +; write $$ for a dollar sign',
    );
  const found = scope.lookup(name);
  const isGiven = found !== undefined && !(colon && found.text === '');
  if (operator === '+') return interpolate(isGiven ? operand : '', scope, depth + 1);
  if (found && isGiven) return { text: found.text, uses: [{ name, value: found.text }, ...found.uses] };
  if (operator === '?')
    throw new ComposeFault(scope.place(), `the variable ${name} is required${operand && `: ${operand}`}`);
  if (!operator) scope.report.warn(scope.place(), `the variable ${name} is not set, and counts as empty`);
  const { text, uses } = interpolate(operand, scope, depth + 1);
  return { text, uses: text ? [{ name }, ...uses] : [] };
}

export function interpolate(source: string, scope: Scope, depth = 0): Interpolated {
  const refuse = (message: string): ComposeFault => new ComposeFault(scope.place(), message);
  if (depth > LIMITS.nestingDepth)
    throw refuse(`variables nest deeper than the limit of ${LIMITS.nestingDepth}`);
  const dollar = /\$(\$|\{|[a-z_]\w*)/gi;
  const uses = new Map<string, Use>();
  let [text, done] = ['', 0];
  for (let match = dollar.exec(source); match; match = dollar.exec(source)) {
    let expression = match[1] ?? '';
    if (expression === '{') {
      const end = closingBrace(source, dollar.lastIndex);
      if (end === undefined)
        throw refuse('the brace of a variable is never closed; write $$ for a dollar sign');
      expression = source.slice(dollar.lastIndex, end);
      dollar.lastIndex = end + 1;
    }
    const part = match[1] === '$' ? { text: '$', uses: [] } : substitute(expression, scope, depth);
    text += source.slice(done, match.index) + part.text;
    done = dollar.lastIndex;
    for (const use of part.uses) uses.set(use.name, use);
    if (text.length > LIMITS.objectBytes)
      throw refuse(`variables make the value larger than the limit of ${mebibytes(LIMITS.objectBytes)}`);
  }
  return { text: text + source.slice(done), uses: [...uses.values()] };
}
