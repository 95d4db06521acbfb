import { didYouMean } from '../../util/suggest.js';
import { plural, quoted } from '../../util/text.js';
import { FUNCTIONS } from './functions.js';
import { type Token, templateError, tokenize, unquote } from './tokens.js';
import { type Block, type Expression, type Node, type Pipeline, ROOT_SLOT } from './tree.js';

const MAX_DEPTH = 200;
const CONSTANTS = new Map([
  ['true', true],
  ['false', false],
  ['nil', null],
]);

function isBlockKind(word: string): word is Block['kind'] {
  return word === 'if' || word === 'with' || word === 'range';
}

function isVariable(token: Token): boolean {
  return token.kind === 'path' && /^\$[^.]*$/.test(token.text);
}

function numberValue(text: string): number {
  const digits = text.replace(/^[+-]/, '');
  const size = /^0[0-7]+$/.test(digits) ? Number.parseInt(digits, 8) : Number(digits);
  return text.startsWith('-') ? -size : size;
}

class Parser {
  private readonly tokens: Token[];
  private position = 0;
  private depth = 0;
  private slotCount = ROOT_SLOT + 1;
  /** The variables in scope, innermost last. */
  private readonly variables = [{ name: '$', slot: ROOT_SLOT }];

  constructor(private readonly source: string) {
    this.tokens = tokenize(source);
  }

  template(): Node[] {
    const nodes = this.nodes();
    if (this.peek().kind !== 'eof') this.fail(this.peek(), `unexpected {{${this.peek(1).text}}}`);
    return nodes;
  }

  private peek(ahead = 0): Token {
    return this.tokens[this.position + ahead] ?? { kind: 'eof', text: '', at: this.source.length };
  }

  private next(): Token {
    const token = this.peek();
    this.position++;
    return token;
  }

  private sees(...texts: string[]): boolean {
    return texts.every((text, ahead) => this.peek(ahead).kind !== 'text' && this.peek(ahead).text === text);
  }

  private accept(...texts: string[]): boolean {
    const found = this.sees(...texts);
    if (found) this.position += texts.length;
    return found;
  }

  private expect(text: string): void {
    if (!this.accept(text)) this.fail(this.peek(), `expected ${text}, not ${quoted(this.peek().text)}`);
  }

  private fail(token: Token, cause: string): never {
    throw templateError(this.source, token.at, cause);
  }

  private descend(): void {
    if (++this.depth > MAX_DEPTH) this.fail(this.peek(), 'nested too deeply');
  }

  /** Up to the next `else` or `end`. */
  private nodes(): Node[] {
    const nodes: Node[] = [];
    while (this.peek().kind !== 'eof' && !this.sees('{{', 'else') && !this.sees('{{', 'end')) {
      const { kind, text } = this.next();
      nodes.push(kind === 'text' ? { kind, text } : this.action());
    }
    return nodes;
  }

  private action(): Node {
    const word = this.peek().text;
    return isBlockKind(word) ? this.block(word) : { kind: 'action', ...this.head(1) };
  }

  private block(kind: Block['kind']): Block {
    this.descend();
    const { at } = this.next();
    const outer = this.variables.length;
    const head = this.head(kind === 'range' ? 2 : 1);
    const inner = this.variables.length;
    const body = this.nodes();
    this.variables.length = inner;
    const otherwise = this.blockEnd();
    this.variables.length = outer;
    this.depth--;
    return { kind, ...head, body, otherwise, at };
  }

  /** Reads through `end`, and returns the `else` part. */
  private blockEnd(): Node[] {
    let otherwise: Node[] = [];
    if (this.accept('{{', 'else')) {
      // A chained block shares this one's `end`.
      if (this.sees('if') || this.sees('with')) return [this.action()];
      this.expect('}}');
      otherwise = this.nodes();
    }
    // An example in OpenSVC's manual lacks its last `end`, so the end of the text closes what is open.
    if (this.peek().kind !== 'eof') for (const text of ['{{', 'end', '}}']) this.expect(text);
    return otherwise;
  }

  /** The rest of an action: a pipeline that sets up to `most` variables. */
  private head(most: number): Pipeline {
    const targets: Token[] = [];
    while (targets.length < most && isVariable(this.peek()) && /^(,|:?=)$/.test(this.peek(1).text)) {
      if (this.peek(1).text === ',' && targets.length + 1 === most)
        this.fail(this.peek(1), 'too many variables');
      targets.push(this.next());
      if (!this.accept(',')) break;
    }
    const assigns = targets.length > 0 && this.accept('=');
    if (targets.length > 0 && !assigns) this.expect(':=');
    const value = this.pipeline();
    this.expect('}}');
    return {
      value,
      slots: targets.map((token) => (assigns ? this.slotOf(token.text, token) : this.declare(token))),
    };
  }

  private declare(token: Token): number {
    this.variables.push({ name: token.text, slot: this.slotCount });
    return this.slotCount++;
  }

  private slotOf(name: string, token: Token): number {
    const variable = this.variables.findLast((candidate) => candidate.name === name);
    return variable?.slot ?? this.fail(token, `undefined variable ${name}`);
  }

  private pipeline(): Expression {
    const outer = this.depth;
    this.descend();
    let value = this.seesFunction() ? this.call(this.next(), this.operands()) : this.operand();
    while (this.accept('|')) {
      this.descend();
      if (!this.seesFunction()) this.fail(this.peek(), 'expected a function after |');
      value = this.call(this.next(), [...this.operands(), value]);
    }
    this.depth = outer;
    return value;
  }

  private seesFunction(): boolean {
    return this.peek().kind === 'word' && !CONSTANTS.has(this.peek().text);
  }

  private call(token: Token, args: Expression[]): Expression {
    const { text: name, at } = token;
    const target = FUNCTIONS.get(name);
    if (!target) this.fail(token, `unknown function ${quoted(name)}${didYouMean(name, FUNCTIONS.keys())}`);
    if (target.variadic ? args.length < target.arity : args.length !== target.arity) {
      const wanted = `${target.variadic ? 'at least ' : ''}${plural(target.arity, 'argument')}`;
      this.fail(token, `${name} takes ${wanted}, not ${args.length}`);
    }
    return { kind: 'call', name, target, args, at };
  }

  private operands(): Expression[] {
    const operands: Expression[] = [];
    while (!this.sees('}}') && !this.sees(')') && !this.sees('|')) operands.push(this.operand());
    return operands;
  }

  private operand(): Expression {
    if (this.accept('(')) return this.group();
    if (this.seesFunction()) return this.call(this.next(), []);
    const token = this.next();
    if (token.kind === 'string') return { kind: 'literal', value: unquote(this.source, token) };
    if (token.kind === 'number') return { kind: 'literal', value: numberValue(token.text) };
    if (token.kind === 'word') return { kind: 'literal', value: CONSTANTS.get(token.text) };
    if (token.kind !== 'path') this.fail(token, `expected a value, not ${quoted(token.text)}`);
    if (token.text === '.') return { kind: 'dot' };
    const [variable, ...names] = token.text.split('.');
    const of: Expression = variable
      ? { kind: 'variable', slot: this.slotOf(variable, token) }
      : { kind: 'dot' };
    return { kind: 'fields', of, names };
  }

  /** `(f x).a` is a field of the result, while in `(f x) .a` the field is another operand. */
  private group(): Expression {
    const of = this.pipeline();
    const end = this.peek().at + 1;
    this.expect(')');
    const { kind, text, at } = this.peek();
    if (kind !== 'path' || at !== end || !/^\../.test(text)) return of;
    return { kind: 'fields', of, names: this.next().text.split('.').slice(1) };
  }
}

export function parseTemplate(source: string): Node[] {
  return new Parser(source).template();
}
