import type { ObjectView, Order } from '../protocol.js';
import { selectorOf } from './command-line.js';
import type { Model } from './model.js';

const MOST_NAMED = 10;

export interface OrderText {
  title: string;
  /** What will happen. */
  effect: string;
  /** The command that gives the same order, after `kedge`. */
  words: string[];
}

const EFFECTS = {
  start: 'This lifts a stop and a freeze, and starts it on its best nodes.',
  stop: 'This stops it on every node and freezes it. It stays down until you start it, also after a reboot.',
  restart: 'This stops it and starts it again. A lone instance is down meanwhile, and several take turns.',
  freeze:
    'It stays as it is. Until you unfreeze it, Kedge does not repair, change or move it. Tasks still run.',
  unfreeze:
    'Kedge repairs, changes and moves it again. Under `orchestrate = ha` or `start`, this also lifts a stop.',
  clear: 'This forgets its failures, and tries again what has failed.',
};

function listed(objects: ObjectView[]): string {
  const more = objects.length > MOST_NAMED ? ` and ${objects.length - MOST_NAMED} more` : '';
  return (
    objects
      .slice(0, MOST_NAMED)
      .map(({ path }) => path)
      .join(', ') + more
  );
}

function drainEffect(name: string, objects: ObjectView[]): string {
  const on = ({ instances }: ObjectView) => instances.find(({ node }) => node === name);
  const active = objects.filter((object) => on(object)?.isActive);
  const exposed = objects.filter((object) => on(object)?.takesLastSynchronous);
  return [
    `This freezes ${name} and stops all that runs there, until you unfreeze it. What can move goes to other nodes.`,
    active.length > 0 ? `Active there now: ${listed(active)}.` : 'Nothing is active there now.',
    ...(exposed.length > 0 ? [`No synchronous replica is then left for ${listed(exposed)}.`] : []),
  ].join(' ');
}

function nodeText({ action, ref: { name } }: Order, objects: ObjectView[]): OrderText {
  const words = ['node', action, '--node', name];
  if (action === 'drain') return { title: `Drain ${name}`, effect: drainEffect(name, objects), words };
  return {
    title: `Unfreeze ${name}`,
    effect: `This ends a freeze or a drain, so services may start on ${name} again.`,
    words,
  };
}

export function textOf(order: Order, model: Model): OrderText {
  const objects = model.objects().map(([, object]) => object);
  const { kind, name } = order.ref;
  if (kind === 'Node' || order.action === 'drain') return nodeText(order, objects);
  const selector = selectorOf(order.ref);
  const object = objects.find((one) => selectorOf(one) === selector);
  const path = object?.path ?? selector;
  switch (order.action) {
    case 'sync':
      return {
        title: `Sync ${name}`,
        effect:
          'The source looks for changes now and applies them. If it prunes, it also deletes what its files no longer have.',
        words: ['sync', `${kind}/${name}`],
      };
    case 'switch': {
      const move = object?.instances.some(({ roleStatus }) => roleStatus)
        ? `This makes ${order.node} the primary, and writes pause meanwhile.`
        : `This stops it where it runs and starts it on ${order.node}. It is down meanwhile.`;
      return {
        title: `Switch ${path} to ${order.node}`,
        effect: `${move} Its freezes are lifted.`,
        words: [selector, 'switch', '--node', order.node],
      };
    }
    case 'run':
      return {
        title: `Run ${order.rid} of ${path}`,
        effect: 'This runs the task once, on a node that runs the service. What it prints goes to its log.',
        words: [selector, 'run', '--rid', order.rid],
      };
    case 'rollback':
      return {
        title: `Put revision ${order.revision} of ${path} in force`,
        effect: `This rolls out the spec of revision ${order.revision}, which restarts what differs, and ends a pause. It holds until the spec next changes, and restores no data.`,
        words: ['rollout', 'undo', selector, '--to', String(order.revision)],
      };
    default:
      return {
        title: `${order.action.replace(/^./, (first) => first.toUpperCase())} ${path}`,
        effect: EFFECTS[order.action],
        words: [selector, order.action],
      };
  }
}
