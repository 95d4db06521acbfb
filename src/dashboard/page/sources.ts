import type { SourceView } from '../protocol.js';
import { h } from './dom.js';
import { syncButton } from './order-buttons.js';
import { badge, facts, sentence, time } from './parts.js';
import { plainText } from './terminal-text.js';

const revision = (id: string | undefined): HTMLElement | string =>
  id ? h('code', { title: id }, id.slice(0, 12)) : 'none';

export function sourceCard(source: SourceView): HTMLElement {
  const { name, kind, state, applied, attempted, succeededAt, problems } = source;
  return h(
    'li',
    { class: source.isTrouble ? 'card source trouble' : 'card source', 'data-source': name },
    h('div', { class: 'heading' }, h('h2', {}, name), h('span', { class: 'muted' }, kind), badge(state)),
    h('p', {}, ...sentence(source.message)),
    facts([
      ['From', h('code', {}, source.origin)],
      ['Applied', revision(applied)],
      ['Attempted', h('span', {}, revision(attempted), attempted !== applied && ' (not applied)')],
      ['Last success', succeededAt && time(succeededAt)],
      ['Objects', String(source.objectCount)],
      [
        'Problems',
        problems.length > 0 &&
          h('ul', { class: 'output' }, ...problems.map((text) => h('li', {}, plainText(text)))),
      ],
    ]),
    h('p', { class: 'buttons' }, syncButton(source)),
  );
}

export function sourceText({
  name,
  kind,
  state,
  message,
  origin,
  applied = '',
  attempted = '',
  problems,
}: SourceView): string[] {
  return [name, kind, state.word, message, origin, applied, attempted, ...problems];
}
