import type { NodeView } from '../protocol.js';
import { h } from './dom.js';
import { nodeButtons } from './order-buttons.js';
import { badge, chips, mark, sentence } from './parts.js';

/** Links are as `here` sees them, the node whose daemon answers. */
export function nodeCard(node: NodeView, here: string): HTMLElement {
  const links = node.links.map(({ name, address, state }) =>
    h('li', { title: address }, h('span', { class: 'muted' }, `${name} from ${here} `), mark(state)),
  );
  return h(
    'li',
    { class: node.isTrouble ? 'card node trouble' : 'card node', 'data-node': node.name },
    h(
      'div',
      { class: 'heading' },
      h('h2', {}, node.name),
      h('span', { class: 'muted' }, node.roles.join(', ')),
      badge(node.state),
    ),
    h('p', { class: 'muted' }, node.facts.join(' · ')),
    h(
      'ul',
      { class: 'links' },
      ...links,
      node.name === here && h('li', { class: 'muted' }, 'Serves this view'),
    ),
    ...node.notes.map((note) => h('p', {}, ...sentence(note))),
    node.labels.length > 0 && h('p', { class: 'chips' }, ...chips(node.labels)),
    h('p', { class: 'buttons' }, ...nodeButtons(node)),
  );
}
