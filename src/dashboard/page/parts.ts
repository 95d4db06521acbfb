import type { State } from '../protocol.js';
import { type Child, h } from './dom.js';
import { withoutEscapes } from './terminal-text.js';

// Small pieces that several views share.

const TODAY = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium', timeZone: 'UTC' });
const EARLIER = new Intl.DateTimeFormat('en-GB', {
  day: 'numeric',
  month: 'short',
  hour: '2-digit',
  minute: '2-digit',
  timeZone: 'UTC',
});

export const mark = ({ word, tone }: State): HTMLElement => h('span', { class: `state ${tone}` }, word);

export const badge = ({ word, tone }: State): HTMLElement =>
  h('span', { class: `state badge ${tone}` }, word);

export const chips = (texts: string[]): HTMLElement[] =>
  texts.map((text) => h('span', { class: 'chip' }, text));

export const counted = (count: number, noun: string): string =>
  `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;

/** A time of day and no age, which would need every row to tick. It is in UTC, as the action log is. */
export function time(timestamp: string): HTMLElement {
  const date = new Date(timestamp);
  const format = timestamp.slice(0, 10) === new Date().toISOString().slice(0, 10) ? TODAY : EARLIER;
  return h(
    'time',
    { datetime: timestamp, title: timestamp },
    Number.isNaN(date.getTime()) ? timestamp : `${format.format(date)} UTC`,
  );
}

/** Facts without a value are left out. */
export function facts(pairs: [string, Child][]): HTMLElement {
  return h(
    'dl',
    {},
    ...pairs.flatMap(([name, value]) => (value ? [h('dt', {}, name), h('dd', {}, value)] : [])),
  );
}

/** Kedge's messages put commands between backticks, and may quote what a program has printed. */
export function sentence(text: string): Child[] {
  return withoutEscapes(text)
    .split(/`([^`\n]+)`/)
    .map((part, index) => (index % 2 === 1 ? h('code', {}, part) : part));
}
