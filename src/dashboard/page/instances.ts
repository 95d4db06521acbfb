import type { InstanceView, ResourceView } from '../protocol.js';
import { type Child, h } from './dom.js';
import { chips, mark, sentence } from './parts.js';
import { plainText } from './terminal-text.js';

function resourceItem({ rid, type, label, state, notes, log }: ResourceView): HTMLElement {
  return h(
    'li',
    { 'data-rid': rid },
    h('code', {}, rid),
    mark(state),
    h(
      'div',
      {},
      h('span', { class: 'muted' }, `${type} `),
      h('bdi', {}, label),
      notes.length > 0 && h('small', {}, ` ${notes.join(' · ')}`),
      ...log.map((line) => h('p', {}, ...sentence(line))),
    ),
  );
}

function failureBlock({ failure, message: told }: InstanceView): Child {
  if (!failure) return undefined;
  const { rid, action, message, output } = failure;
  return h(
    'div',
    { class: 'failure' },
    !told.includes(message) && h('p', {}, `The ${action} of ${rid} failed: `, ...sentence(message)),
    output !== '' && h('p', { class: 'muted' }, `The output of ${rid} ends:`),
    output !== '' && h('pre', { class: 'output', tabindex: '0' }, plainText(output).trimEnd()),
  );
}

/** One node's branch of an object's tree. It does not repeat what the object's message has `told`. */
export function instanceTree(instance: InstanceView, isOpen: boolean, told: string): HTMLElement {
  const { node, state, roleStatus, isFrozen, placement, message, resources } = instance;
  return h(
    'details',
    { open: isOpen, 'data-open': isOpen, 'data-instance': node },
    h(
      'summary',
      {},
      h('strong', {}, `${node} `),
      mark(state),
      roleStatus && h('span', {}, ' ', ...chips([roleStatus])),
      isFrozen && h('small', {}, ' frozen'),
      placement && h('span', { class: 'muted' }, ' ', ...sentence(placement)),
    ),
    h('p', {}, ...(told.includes(message) ? [] : sentence(message))),
    h('ul', { class: 'tree' }, ...resources.map(resourceItem)),
    failureBlock(instance),
  );
}
