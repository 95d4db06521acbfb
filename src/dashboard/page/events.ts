import type { EventView } from '../protocol.js';
import { h } from './dom.js';
import { mark, sentence, time } from './parts.js';
import { hrefOf } from './route.js';

export function eventRow(event: EventView, { hasSubject }: { hasSubject: boolean }): HTMLElement {
  const { subject, path, message, by, node } = event;
  return h(
    'li',
    {},
    time(event.time),
    mark(event.state),
    hasSubject &&
      (path ? h('a', { href: hrefOf({ tab: 'events', path }) }, subject) : h('span', {}, subject)),
    h(
      'p',
      {},
      ...sentence(message),
      h('span', { class: 'muted' }, by ? ` (${by} on ${node})` : ` (${node})`),
    ),
  );
}

export function eventText({ subject, state, message, by = '', node }: EventView): string[] {
  return [subject, state.word, message, by, node];
}
