// Makes inputs: a sentence of a target's grammar, maybe damaged, and now and then stretched to the size limit.
import { createHash } from 'node:crypto';
import fc from 'fast-check';

/** One input in this many is stretched. They cost far more than the rest. */
const STRETCH_EVERY = 25;
const AWKWARD = [
  ...' \t\n\r\0"\'`\\{}[]()#;:=,.@*%-/09é\u2028\uFEFF\uD800😀',
  ...['__proto__', 'constructor', 'toString', '1e999', '-1', '4294967296', '9'.repeat(30)],
];

/** Helpers for grammars. A part is an arbitrary of text, or a text. */
const asArbitrary = (part) => (typeof part === 'string' ? fc.constant(part) : part);
export const pick = (...parts) => fc.oneof(...parts.map(asArbitrary));
export const words = (list) => fc.constantFrom(...list.split(' '));
export const seq = (...parts) => fc.tuple(...parts.map(asArbitrary)).map((texts) => texts.join(''));
export const maybe = (...parts) => pick('', seq(...parts));
export const many = (part, separator = '', maxLength = 4) =>
  fc.array(part, { minLength: 1, maxLength }).map((texts) => texts.join(separator));
export const number = (min, max) => fc.integer({ min, max }).map(String);

/** For a target's `extremes`: costly shapes that chance would seldom find, with which every seed begins. */
export const numbered = (count, textOf) =>
  Array.from({ length: count }, (_, at) => textOf(at.toString(36))).join('');

/** fast-check favours small numbers, which would put every edit at the start. */
const position = fc.noBias(fc.nat());

const edit = fc.record({
  kind: fc.constantFrom('insert', 'replace', 'delete', 'double', 'truncate'),
  at: position,
  length: fc.integer({ min: 1, max: 8 }),
  token: fc.oneof(fc.constantFrom(...AWKWARD), fc.string({ unit: 'binary', maxLength: 2 })),
});

function edited(text, { kind, at, length, token }) {
  const from = at % (text.length + 1);
  const [head, piece, tail] = [
    text.slice(0, from),
    text.slice(from, from + length),
    text.slice(from + length),
  ];
  if (kind === 'truncate') return head;
  return head + { insert: token + piece, replace: token, delete: '', double: piece + piece }[kind] + tail;
}

/** A character, a few, or a line. Numbered copies are all different, as the keys of a large file are. */
const stretch = fc.record({
  at: position,
  span: fc.constantFrom(1, 1, 2, 3, 5, 8, 13, 'line', 'line', 'line'),
  isNumbered: fc.boolean(),
});

function stretched(text, { at, span, isNumbered }, room) {
  let from = at % Math.max(text.length, 1);
  if (span === 'line') from = text.lastIndexOf('\n', from - 1) + 1;
  const to = span === 'line' ? text.indexOf('\n', from) + 1 || text.length : from + span;
  const piece = text.slice(from, to) || ' ';
  const [, head, tail] = /^(\W*[\w#]*)(.*)$/s.exec(piece);
  const count = Math.max(0, Math.floor(room / (piece.length + (isNumbered ? 4 : 0))));
  const copies = isNumbered
    ? Array.from({ length: count }, (_, copy) => head + copy.toString(36).padStart(4, '0') + tail).join('')
    : piece.repeat(count);
  return text.slice(0, from) + copies + text.slice(from);
}

/** Two stretches multiply, as with many references to one long value. The later goes first, and moves nothing. */
function grown(text, stretches, size) {
  const room = (size - text.length) / stretches.length;
  return stretches
    .map((one) => ({ ...one, at: one.at % Math.max(text.length, 1) }))
    .sort((a, b) => b.at - a.at)
    .reduce((longer, one) => stretched(longer, one, room), text);
}

/** The same for the same seed and index, so that one input can be made again without those before it. */
export function inputOf({ grammar, limit, extremes = [] }, seed, index) {
  if (index < extremes.length) return extremes[index]();
  const recipe = fc.record({
    text: grammar,
    edits: fc.oneof(fc.constant([]), fc.array(edit, { minLength: 1, maxLength: 4 })),
    stretches: fc.array(stretch, { minLength: 1, maxLength: 2 }),
    // The second leaves room for what a format adds around the text.
    size: fc.constantFrom(limit, Math.floor(limit * 0.45), Math.floor(limit * 0.45), limit + 16),
  });
  const mixed = createHash('sha256').update(`${seed} ${index}`).digest().readInt32BE();
  const [{ text, edits, stretches, size }] = fc.sample(recipe, { seed: mixed, numRuns: 1 });
  const damaged = edits.reduce(edited, text);
  return index % STRETCH_EVERY === STRETCH_EVERY - 1 ? grown(damaged, stretches, size) : damaged;
}
