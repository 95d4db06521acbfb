import { own } from '../../util/records.js';
import { splitOnSpace } from './words.js';

/** Text with its references replaced. */
export interface Evaluated {
  text: string;
  /** It still holds a reference that can only be resolved on the node, just before an action. */
  late?: boolean;
}

const NAME = String.raw`[\w#./@]+`;
const REFERENCE = new RegExp(
  String.raw`\{(?:([a-z_]+):(?!//))?(#)?(safe://[\w./-]+|${NAME})(?:\[(\d+|#|\{${NAME}\})\])?\}`,
  'g',
);

const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1).toLowerCase();

const MODIFIERS: Record<string, (text: string) => string> = {
  upper: (text) => text.toUpperCase(),
  lower: (text) => text.toLowerCase(),
  capitalize,
  title: (text) => text.replace(/\p{L}+/gu, capitalize),
  swapcase: (text) =>
    text.replace(/\p{L}/gu, (letter) =>
      letter === letter.toLowerCase() ? letter.toUpperCase() : letter.toLowerCase(),
    ),
  uri_ip: (text) => (text.includes(':') && !text.startsWith('[') ? `[${text}]` : text),
};

/** Gives the value of a reference's name, or nothing if the name is unknown. */
export type Lookup = (name: string) => Evaluated | undefined;

function resolve(match: (string | undefined)[], lookup: Lookup): Evaluated | undefined {
  const [verbatim = '', modifierName, countMark, name = '', index] = match;
  const modify = modifierName === undefined ? (text: string) => text : own(MODIFIERS, modifierName);
  const target = modify && lookup(name);
  if (!modify || !target) return undefined;
  if (target.late) {
    const isPlain = modifierName === undefined && countMark === undefined && index === undefined;
    return isPlain && target.text ? target : { text: verbatim, late: true };
  }
  if (countMark || index === '#') return { text: String(splitOnSpace(target.text).length) };
  if (index === undefined) return { text: modify(target.text) };
  const position = index.startsWith('{') ? lookup(index.slice(1, -1))?.text : index;
  const word = splitOnSpace(target.text)[Number(position)];
  return word === undefined ? undefined : { text: modify(word) };
}

/**
 * Replaces each `{[modifier:][#]name[[index]]}`. What is unknown stays as it is, which lets shell
 * text such as `${HOME}` through. `spend` is told the size of each replacement, and may throw.
 */
export function expandReferences(text: string, lookup: Lookup, spend: (size: number) => void): Evaluated {
  if (!text.includes('{')) return { text };
  let late = false;
  const expanded = text.replace(REFERENCE, (...match: string[]) => {
    const value = resolve(match, lookup);
    if (!value) return match[0] ?? '';
    spend(value.text.length);
    late ||= value.late === true;
    return value.text;
  });
  return late ? { text: expanded, late } : { text: expanded };
}
