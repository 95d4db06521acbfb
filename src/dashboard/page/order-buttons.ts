import type { NodeView, ObjectView, Order, SourceView } from '../protocol.js';
import { h } from './dom.js';

// Each button holds its order, as a redraw may give the same element another.

const button = (label: string, order: Order): HTMLElement =>
  h('button', { type: 'button', 'aria-haspopup': 'dialog', 'data-order': JSON.stringify(order) }, label);

const refOf = ({ kind, namespace, name }: ObjectView): Order['ref'] => ({ kind, namespace, name });

export function orderAt(target: EventTarget | null): Order | undefined {
  const json = target instanceof Element && target.closest('[data-order]')?.getAttribute('data-order');
  return json ? JSON.parse(json) : undefined;
}

export function objectButtons(object: ObjectView): HTMLElement[] {
  const ref = refOf(object);
  const { instances } = object;
  const resources = instances.flatMap((instance) => instance.resources);
  const tasks = new Set(resources.map(({ rid }) => rid).filter((rid) => rid.startsWith('task#')));
  return [
    button('Start', { action: 'start', ref }),
    button('Stop', { action: 'stop', ref }),
    button('Restart', { action: 'restart', ref }),
    button('Freeze', { action: 'freeze', ref }),
    button('Unfreeze', { action: 'unfreeze', ref }),
    button('Clear', { action: 'clear', ref }),
    ...instances
      .filter(({ isSwitchTarget }) => isSwitchTarget)
      .map(({ node }) => button(`Switch to ${node}`, { action: 'switch', ref, node })),
    ...[...tasks].map((rid) => button(`Run ${rid}`, { action: 'run', ref, rid })),
  ];
}

export function rollbackButton(object: ObjectView, revision: number): HTMLElement {
  const verb = revision === object.rollout?.declaredRevision ? 'Return' : 'Roll back';
  return button(`${verb} to ${revision}`, { action: 'rollback', ref: refOf(object), revision });
}

export function nodeButtons({ name, isFrozen, isWitness }: NodeView): HTMLElement[] {
  if (isWitness) return [];
  const ref = { kind: 'Node', namespace: '', name };
  const drain = button('Drain', { action: 'drain', ref });
  return isFrozen ? [drain, button('Unfreeze', { action: 'unfreeze', ref })] : [drain];
}

export const syncButton = ({ kind, name }: SourceView): HTMLElement =>
  button('Sync', { action: 'sync', ref: { kind, namespace: '', name } });
