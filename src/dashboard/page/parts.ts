import type { State } from '../protocol.js';
import { type Child, h } from './dom.js';

// Small pieces that several views share.

const TODAY = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium' });
const EARLIER = new Intl.DateTimeFormat('en-GB', {
  day: 'numeric',
  month: 'short',
  hour: '2-digit',
  minute: '2-digit',
});

export const mark = ({ word, tone }: State): HTMLElement => h('span', { class: `state ${tone}` }, word);

export const badge = ({ word, tone }: State): HTMLElement =>
  h('span', { class: `state badge ${tone}` }, word);

export const chips = (texts: string[]): HTMLElement[] =>
  texts.map((text) => h('span', { class: 'chip' }, text));

/** A time of day and no age, which would need every row to tick. */
export function time(timestamp: string): HTMLElement {
  const date = new Date(timestamp);
  const format = date.toDateString() === new Date().toDateString() ? TODAY : EARLIER;
  return h(
    'time',
    { datetime: timestamp, title: timestamp },
    Number.isNaN(date.getTime()) ? timestamp : format.format(date),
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

/** Kedge's messages put commands between backticks. */
export function sentence(text: string): Child[] {
  return text.split(/`([^`\n]+)`/).map((part, index) => (index % 2 === 1 ? h('code', {}, part) : part));
}
