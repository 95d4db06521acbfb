import {
  Composer,
  type CST,
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  Lexer,
  LineCounter,
  type Node,
  Parser,
  type Scalar,
  type YAMLMap,
} from 'yaml';
import { isCustomVersion } from '../../crds/definition.js';
import { LIMITS, mebibytes } from '../limits.js';
import { isRecord, mapValues } from '../util/records.js';
import { type Decoded, type SourceDocument, SyntaxFault } from './document.js';
import { syntaxHint } from './yaml-hints.js';

// Reads YAML, and JSON as the subset of YAML that it is, which gives both line numbers.

/** Comments and indentation make a document's text larger than the object in it. */
const LONGEST_DOCUMENT = 2 * LIMITS.objectBytes;
/** Parsing costs by the token, not by the byte. */
const MOST_OBJECT_TOKENS = 300_000;
const MOST_LIST_TOKENS = 3_000_000;
const LIST_START = /^\s*(---\s*)?[[-]|\bitems["']?\s*:/;

/** Which nodes of a document are read, and as what. */
interface Reading {
  nodesOf(root: Node | null): Node[];
  valueOf(node: Node, lineAt: (offset: number) => number): unknown;
  /** The tags that are allowed beside YAML's own. */
  tags?: readonly string[];
  /** A field that an alias brings in has the line where it is written, and not that of the alias. */
  followsAliases?: boolean;
}

export function readYaml(text: string, file: string): Decoded {
  return read(text, file, {
    nodesOf: objectNodes,
    valueOf: (node, lineAt) => tidy(new ValueBuilder(lineAt, isOfCustomKind(node)).build(node)),
  });
}

/** For what is no manifest, such as a patch: each document is one value, in which null stays null. */
export function readPlainYaml(text: string, file: string): Decoded {
  return read(text, file, {
    nodesOf: (root) => (isNull(root) ? [] : [root as Node]),
    valueOf: (node, lineAt) => new ValueBuilder(lineAt, isOfCustomKind(node), true).build(node),
  });
}

/** For other tools' files. A value with one of the tags is read as `{ TAG: value }`. */
export function readTaggedYaml(text: string, file: string, tags: readonly string[]): Decoded {
  return read(text, file, {
    nodesOf: (root) => (isNull(root) ? [] : [root as Node]),
    valueOf: (node, lineAt) => new ValueBuilder(lineAt, false, true, tags).build(node),
    tags,
    followsAliases: true,
  });
}

/** Kedge's own values are keywords, kept as they were written. Those of users' kinds have YAML's types. */
const isOfCustomKind = (node: Node): boolean => isMap(node) && isCustomVersion(node.get('apiVersion'));

const isNull = (node: unknown): boolean => node === null || (isScalar(node) && node.value === null);

function read(text: string, file: string, reading: Reading): Decoded {
  const decoded: Decoded = { documents: [], diagnostics: [] };
  const lines = new LineCounter();
  const lineAt = (offset: number): number => lines.linePos(offset).line;
  const report = (error: unknown): void => {
    if (!(error instanceof SyntaxFault)) throw error;
    decoded.diagnostics.push(error.in(file));
  };
  try {
    // Duplicate keys are found below, as the library's own check is quadratic.
    for (const document of new Composer({ uniqueKeys: false }).compose(boundedTokens(text, lines))) {
      try {
        assertWellFormed(document, text, lines, reading.tags);
        const find: ChildFinder = reading.followsAliases
          ? (node, key) => childThroughAliases(node, key, document)
          : childOf;
        for (const node of reading.nodesOf(document.contents))
          decoded.documents.push(toDocument(node, reading.valueOf(node, lineAt), file, { lineAt, find }));
      } catch (error) {
        report(error);
      }
    }
  } catch (error) {
    report(error);
  }
  return decoded;
}

/** Parses token by token, so that oversized input is refused before it has cost much. */
function* boundedTokens(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  let document = { start: 0, tokens: 0, isList: false };
  const refuse = (message: string): SyntaxFault =>
    new SyntaxFault(lines.linePos(document.start).line, message);
  for (const lexeme of new Lexer().lex(text)) {
    for (const token of parser.next(lexeme)) {
      document = { start: parser.offset, tokens: 0, isList: false };
      yield token;
    }
    if (parser.stack.length > LIMITS.nestingDepth + 2) {
      throw refuse(`the document nests deeper than the limit of ${LIMITS.nestingDepth}`);
    }
    document.tokens += 1;
    if (document.tokens <= MOST_OBJECT_TOKENS && parser.offset - document.start <= LONGEST_DOCUMENT) continue;
    document.isList ||= LIST_START.test(text.slice(document.start, document.start + 1000));
    if (!document.isList) {
      throw refuse(
        `the object is larger than the limit of ${mebibytes(LIMITS.objectBytes)} or ${MOST_OBJECT_TOKENS} tokens`,
      );
    }
    if (document.tokens > MOST_LIST_TOKENS) {
      throw refuse(
        `the list is longer than the limit of ${MOST_LIST_TOKENS} tokens; split it into documents`,
      );
    }
  }
  yield* parser.end();
}

function assertWellFormed(
  document: Document.Parsed,
  text: string,
  lines: LineCounter,
  tags: readonly string[] = [],
): void {
  const error =
    document.errors[0] ??
    document.warnings.find(
      ({ code, pos }) => code === 'TAG_RESOLVE_FAILED' && !tags.includes(text.slice(...pos)),
    );
  if (!error) return;
  const { line } = lines.linePos(error.pos[0]);
  const lineText = (number: number): string =>
    text.slice(lines.lineStarts[number - 1] ?? 0, lines.lineStarts[number]).slice(0, 1000);
  throw new SyntaxFault(line, error.message + syntaxHint(error.code, lineText(line), lineText(line - 1)));
}

/** A document holds one object, or several as a sequence or as `items`. */
function objectNodes(root: Node | null): Node[] {
  if (root === null || isNull(root)) return [];
  const items = isMap(root) && !root.has('spec') ? root.get('items', true) : root;
  return isSeq(items) ? items.items.filter(isNode) : [root];
}

function toDocument(
  root: Node,
  value: unknown,
  file: string,
  { lineAt, find }: { lineAt: (offset: number) => number; find: ChildFinder },
): SourceDocument {
  return {
    file,
    lenient: false,
    value,
    nameOf: (path) => path.join('.'),
    lineOf(path) {
      let [node, offset]: [unknown, number] = [root, root.range?.[0] ?? 0];
      for (const key of path) {
        const child = find(node, key);
        if (!child) break;
        [node, offset] = [child.value, child.start.range?.[0] ?? offset];
      }
      return lineAt(offset);
    },
  };
}

/** A field or an item, and the node at which it begins. */
function childOf(node: unknown, key: string): { value: unknown; start: Node } | undefined {
  const item = isSeq(node) ? node.items[Number(key)] : undefined;
  if (isNode(item)) return { value: item, start: item };
  const pair = isMap(node)
    ? node.items.find((one) => isScalar(one.key) && String(spelled(one.key)) === key)
    : undefined;
  return pair && { value: pair.value, start: pair.key as Scalar };
}

type ChildFinder = typeof childOf;

function childThroughAliases(node: unknown, key: string, document: Document): ReturnType<ChildFinder> {
  const target = isAlias(node) ? node.resolve(document) : node;
  let child = childOf(target, key);
  const merged = isMap(target) ? childOf(target, '<<')?.value : undefined;
  for (const source of isSeq(merged) ? merged.items : [merged])
    if (source) child ??= childThroughAliases(source, key, document);
  return child;
}

/** A number or a boolean stays one only if printing it gives back what was written. */
function spelled({ value, source }: Scalar): string | number | boolean {
  if (value === null) return source === '~' || source === 'null' ? '' : (source ?? '');
  if (typeof value === 'string') return value;
  const survives = (typeof value === 'boolean' || Number.isFinite(value)) && String(value) === source;
  return survives ? (value as number | boolean) : (source ?? String(value));
}

/** JSON has no infinity, and would round a very large whole number. */
function typed(node: Scalar): unknown {
  const { value } = node;
  const isLost = typeof value === 'number' && !(Math.abs(value) <= Number.MAX_SAFE_INTEGER);
  return isLost || (typeof value === 'object' && value !== null) ? spelled(node) : value;
}

/** Turns nodes into plain values, counting what aliases add. */
class ValueBuilder {
  readonly #anchors = new Map<string, { value: unknown; size: number }>();
  #aliases = 0;
  #size = 0;

  constructor(
    private readonly lineAt: (offset: number) => number,
    private readonly isTyped: boolean,
    private readonly keepsNull = false,
    private readonly tags: readonly string[] = [],
  ) {}

  build(node: unknown): unknown {
    if (this.keepsNull && isNull(node)) return null;
    if (!isNode(node)) return '';
    if (isAlias(node)) return this.#resolve(node.source, node);
    const sizeBefore = this.#size;
    let value: unknown;
    if (isMap(node)) value = this.#buildMap(node);
    else if (isSeq(node)) value = node.items.map((item) => this.build(item));
    else value = this.isTyped ? typed(node) : spelled(node);
    this.#size += typeof value === 'string' ? value.length + 1 : 1;
    if (node.tag && this.tags.includes(node.tag)) value = { [node.tag]: value };
    if (node.anchor) this.#anchors.set(node.anchor, { value, size: this.#size - sizeBefore });
    return value;
  }

  #buildMap(map: YAMLMap): Record<string, unknown> {
    const own = new Map<string, unknown>();
    const merged: [string, unknown][] = [];
    for (const pair of map.items) {
      const key = this.build(pair.key);
      const value = this.build(pair.value);
      if (typeof key === 'object')
        throw this.#fault(pair.key, 'a key must be text; if this is a {reference}, put the value in quotes');
      if (String(key).startsWith('\u00a0'))
        throw this.#fault(
          pair.key,
          'the line is indented with no-break spaces, as from a web page; use plain ones',
        );
      if (key === '__proto__') throw this.#fault(pair.key, 'a key cannot be named __proto__');
      if (own.has(String(key))) throw this.#fault(pair.key, `the key "${key}" appears twice; remove one`);
      if (key === '<<') merged.unshift(...[value].flat().reverse().filter(isRecord).flatMap(Object.entries));
      else own.set(String(key), value);
    }
    return Object.fromEntries([...merged, ...own]);
  }

  #resolve(name: string, alias: Node): unknown {
    const anchor = this.#anchors.get(name);
    if (!anchor)
      throw this.#fault(
        alias,
        `the alias *${name} has no anchor before it; quote a value that starts with *`,
      );
    this.#size += anchor.size;
    if (++this.#aliases > LIMITS.yamlAliases)
      throw this.#fault(alias, `more aliases than the limit of ${LIMITS.yamlAliases}`);
    if (this.#size > LIMITS.objectBytes) {
      throw this.#fault(
        alias,
        `aliases make the object larger than the limit of ${mebibytes(LIMITS.objectBytes)}`,
      );
    }
    return anchor.value;
  }

  #fault(node: unknown, message: string): SyntaxFault {
    return new SyntaxFault(this.lineAt((isNode(node) && node.range?.[0]) || 0), message);
  }
}

/** Gives the fields of the envelope the types that YAML's guessing may have missed. */
export function tidy(value: unknown): unknown {
  if (!isRecord(value)) return value;
  const asText = (field: unknown): unknown => (typeof field === 'object' ? (field ?? '') : String(field));
  const asMapping = (field: unknown): unknown => (field === '' || field === null ? {} : field);
  const within = (field: unknown, change: (child: unknown, key: string) => unknown): unknown =>
    isRecord(field) ? mapValues(field, change) : asMapping(field);
  return mapValues(value, (field, name) => {
    if (name === 'metadata') {
      return within(field, (child, key) => {
        if (key === 'labels' || key === 'annotations') return within(child, asText);
        return key === 'generation' || key === 'isMadeByConsumer' ? child : asText(child);
      });
    }
    if (name !== 'spec') return field;
    if (isCustomVersion(value.apiVersion)) return asMapping(field);
    return within(field, (child, key) => {
      if (key === 'resources' || key === 'sections') return within(child, asMapping);
      return ['env', 'data', 'binaryData'].includes(key) ? asMapping(child) : child;
    });
  });
}
