import type { InstanceView, ObjectView } from '../protocol.js';
import { h } from './dom.js';
import { badge, mark, sentence } from './parts.js';
import { hrefOf } from './route.js';

export function gridHead(columns: string[]): HTMLElement {
  return h('tr', {}, ...['Object', 'Status', ...columns].map((title) => h('th', { scope: 'col' }, title)));
}

function cell(instance: InstanceView | undefined): HTMLElement {
  return h(
    'td',
    { 'data-on': instance?.node },
    instance && mark(instance.state),
    instance?.isFrozen && h('small', {}, ' frozen'),
    instance?.roleStatus && h('small', { class: 'role' }, instance.roleStatus),
  );
}

export function gridRow(object: ObjectView, columns: string[], isOpen: boolean): HTMLElement {
  const { path, name, state, message, instances } = object;
  const link = h(
    'a',
    { href: hrefOf({ tab: 'services', path }), 'aria-current': isOpen && 'true' },
    h('span', { class: 'muted' }, path.slice(0, -name.length)),
    name,
  );
  return h(
    'tr',
    { 'data-path': path, class: isOpen && 'open' },
    h('th', { scope: 'row' }, link, object.isTrouble && h('p', { class: 'why' }, ...sentence(message))),
    h('td', {}, badge(state)),
    ...columns.map((column) => cell(instances.find(({ node }) => node === column))),
  );
}

/** What the filter looks in. A node counts where the object is active, as every node may be a spare. */
export function objectText({ path, kind, state, message, labels, instances }: ObjectView): string[] {
  const cells = instances.flatMap((instance) => [
    instance.isActive ? instance.node : '',
    instance.state.word,
    instance.isFrozen ? 'frozen' : '',
    instance.roleStatus ?? '',
  ]);
  return [path, kind, state.word, message, ...labels, ...cells];
}
