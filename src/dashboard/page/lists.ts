import type { EventView, NodeView, ObjectView, SourceView } from '../protocol.js';
import { byId, fill, h, setShown } from './dom.js';
import { eventRow, eventText } from './events.js';
import type { Filter } from './filter.js';
import { gridHead, gridRow, objectText } from './grid.js';
import { KeyedList } from './keyed-list.js';
import type { Model } from './model.js';
import { nodeCard } from './nodes.js';
import { mark } from './parts.js';
import { hrefOf, type Route, TABS, type Tab } from './route.js';
import { sourceCard, sourceText } from './sources.js';

const MOST_EVENTS = 300;
const VIEWS = {
  services: { table: 'objects', title: 'Services', nouns: 'services and volumes' },
  sources: { table: 'sources', title: 'Sources', nouns: 'sources' },
  events: { table: 'events', title: 'Events', nouns: 'events' },
} as const;

export const countTrouble = (rows: Map<string, { isTrouble: boolean }>): number =>
  [...rows.values()].filter(({ isTrouble }) => isTrouble).length;

/** The nodes, and below them the list of the open tab, as far as the filter lets it through. */
export class Lists {
  readonly #nodes = new KeyedList<NodeView>(byId('nodes'));
  readonly #grid = new KeyedList<ObjectView>(byId('grid-rows'));
  readonly #sources = new KeyedList<SourceView>(byId('sources'));
  readonly #events = new KeyedList<EventView>(byId('events'));

  constructor(
    private readonly model: Model,
    private readonly filter: Filter,
  ) {}

  draw(route: Route): void {
    const here = this.model.overview?.node ?? '';
    this.#nodes.show(
      this.model.sorted('nodes'),
      (node) => nodeCard(node, here),
      () => here,
    );
    fill(byId('tabs'), ...TABS.map((tab) => this.#tabLink(tab, route)));
    const shown = this.#drawList(route);
    for (const tab of TABS) setShown(byId(tab), tab === route.tab && shown > 0);
    fill(byId('count'), this.#count(route.tab, shown));
  }

  #tabLink(tab: Tab, route: Route): HTMLElement {
    const { table, title } = VIEWS[tab];
    // A warning among the events may be long past.
    const troubles = tab === 'events' ? 0 : countTrouble(this.model.tables[table]);
    return h(
      'a',
      { href: hrefOf({ tab }), 'aria-current': tab === route.tab && 'page' },
      `${title} `,
      troubles > 0 && mark({ word: `${troubles} in trouble`, tone: 'warn' }),
    );
  }

  /** Gives the number of its rows. */
  #drawList({ tab, path }: Route): number {
    const { model } = this;
    if (tab === 'sources') {
      const sources = this.filter.matching(model.sorted('sources'), sourceText);
      this.#sources.show(sources, sourceCard);
      return sources.length;
    }
    if (tab === 'events') {
      const events = this.filter.matching(model.newestEvents(), eventText).slice(0, MOST_EVENTS);
      this.#events.show(events, (event) => eventRow(event, { hasSubject: true }));
      return events.length;
    }
    const objects = this.filter.matching(model.objects(), objectText);
    const columns = model.columns();
    fill(byId('grid-head'), gridHead(columns));
    this.#grid.show(
      objects,
      (object) => gridRow(object, columns, object.path === path),
      (object) => `${columns} ${object.path === path}`,
    );
    return objects.length;
  }

  #count(tab: Tab, shown: number): string {
    const { overview, tables } = this.model;
    const { table, nouns } = VIEWS[tab];
    if (!overview || overview.isLoading) return 'Loading…';
    if (tab === 'sources' && !overview.viewer.isRoot) return 'Only the role root sees sources.';
    const { size } = tables[table];
    return size === 0
      ? `There are no ${nouns}.`
      : `Showing ${shown} of ${size.toLocaleString('en')} ${nouns}.`;
  }
}
