import type { Update } from '../protocol.js';
import { follow } from './connection.js';
import { Detail } from './detail.js';
import { byId, fill, setShown } from './dom.js';
import { Filter } from './filter.js';
import { keepingFocus, moveFocus } from './focus.js';
import { listenToKeys } from './keyboard.js';
import { countTrouble, Lists } from './lists.js';
import { Model } from './model.js';
import { OrderDialog } from './order-dialog.js';
import { currentRoute } from './route.js';
import { openSession, tokenInAddress } from './session.js';
import { drawStatus } from './status.js';

function lock(reason: string): void {
  for (const id of ['app', 'loss', 'connection', 'viewer']) setShown(byId(id), false);
  byId('order', HTMLDialogElement).close();
  document.title = 'Kedge';
  fill(byId('locked-title'), reason);
  setShown(byId('locked'), true);
}

function run(session: string): void {
  const model = new Model();
  const lists = new Lists(model, new Filter(() => draw()));
  const detail = new Detail(model, session);
  let route = currentRoute();
  let heardAt = new Date();
  let serverLostAt: string | undefined;

  const draw = (): void => {
    const { nodes, objects, sources } = model.tables;
    drawStatus(
      model.overview,
      serverLostAt,
      countTrouble(nodes) + countTrouble(objects) + countTrouble(sources),
    );
    lists.draw(route);
    detail.draw(route.path);
  };
  addEventListener('hashchange', () => {
    const previous = route;
    route = currentRoute();
    draw();
    moveFocus(previous, route);
  });
  listenToKeys();
  new OrderDialog(model, session);
  // What sticks to the top grows by a banner, and the panel and focused rows must stay below it.
  new ResizeObserver(() => {
    document.documentElement.style.setProperty('--top', `${byId('top').offsetHeight}px`);
  }).observe(byId('top'));

  follow<Update>('/api/state', session, {
    onMessage(update) {
      heardAt = new Date();
      if (!update.changes) return;
      serverLostAt = undefined;
      model.take(update);
      keepingFocus(draw);
    },
    onLoss() {
      serverLostAt = heardAt.toISOString();
      draw();
    },
    onRefusal: () => lock('The dashboard has been started again'),
  });
  setShown(byId('app'), true);
  draw();
}

// A new link that is pasted into this tab changes only the fragment, which loads nothing.
addEventListener('hashchange', () => tokenInAddress() !== undefined && location.reload());

const opened = await openSession();
if ('session' in opened) run(opened.session);
else lock(opened.refusal);
