import type { Deletion, EventView, ObjectView, State } from '../protocol.js';
import { byId, type Child, fill, h, setShown } from './dom.js';
import { eventRow } from './events.js';
import { instanceTree } from './instances.js';
import { KeyedList } from './keyed-list.js';
import { Logs } from './logs.js';
import type { Model } from './model.js';
import { objectButtons } from './order-buttons.js';
import { badge, chips, facts, sentence, time } from './parts.js';
import { rolloutSection } from './rollout.js';
import { Runs } from './runs.js';

const MOST_EVENTS = 15;
const DELETED: State = { word: 'deleted', tone: 'idle' };

function body(object: ObjectView): Child[] {
  const { message, state, labels, orders, instances, facts: known } = object;
  const isAnyActive = instances.some(({ isActive }) => isActive);
  return [
    h('p', { class: `notice ${state.tone}` }, ...sentence(message || 'It has no status yet.')),
    ...object.jobTroubles.map((trouble) => h('p', { class: 'notice warn' }, ...sentence(trouble))),
    h('p', { class: 'buttons' }, ...objectButtons(object)),
    facts([
      ...known,
      ['Orders', orders.length > 0 && h('ul', {}, ...orders.map((order) => h('li', {}, ...sentence(order))))],
      ['Labels', labels.length > 0 && h('span', { class: 'chips' }, ...chips(labels))],
    ]),
    instances.length > 0 && h('h3', {}, 'Placement and resources'),
    ...instances.map((instance) => instanceTree(instance, instance.isActive || !isAnyActive, message)),
  ];
}

/** The panel about one object. */
export class Detail {
  readonly #events = new KeyedList<EventView>(byId('detail-events'));
  readonly #logs: Logs;
  readonly #runs: Runs;
  #path: string | undefined;

  constructor(
    private readonly model: Model,
    session: string,
  ) {
    this.#logs = new Logs(model, session);
    this.#runs = new Runs(session);
  }

  draw(path: string | undefined): void {
    const object = path === undefined ? undefined : this.model.tables.objects.get(path);
    // What the user has folded belongs to one object.
    if (path !== this.#path) fill(byId('detail-body'));
    this.#path = path;
    setShown(byId('detail'), path !== undefined);
    this.#logs.show(object);
    this.#runs.show(object);
    if (path === undefined) return;

    const deletion = object ? undefined : this.model.tables.deletions.get(path);
    fill(byId('detail-title'), path);
    fill(byId('detail-state'), object && badge(object.state), deletion && badge(DELETED));
    fill(byId('detail-body'), ...(object ? body(object) : [this.#absence(deletion)]));
    fill(byId('detail-rollout'), ...(object ? rolloutSection(object, this.model.revisionsOf(object)) : []));
    const events = this.model.newestEvents().filter(([, event]) => event.path === path);
    this.#events.show(events.slice(0, MOST_EVENTS), (event) => eventRow(event, { hasSubject: false }));
  }

  #absence(deletion: Deletion | undefined): HTMLElement {
    if (deletion) return h('p', { class: 'notice idle' }, 'It was deleted at ', time(deletion.time), '.');
    const isLoaded = this.model.overview?.isLoading === false;
    return h(
      'p',
      { class: 'notice' },
      isLoaded ? 'There is no such object, or none that you may see.' : 'Loading…',
    );
  }
}
