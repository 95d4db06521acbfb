import { type Order, SESSION_HEADER, type Tone } from '../protocol.js';
import { commandLine } from './command-line.js';
import { byId, fill, h, setShown } from './dom.js';
import { rescueFocus } from './focus.js';
import type { Model } from './model.js';
import { orderAt } from './order-buttons.js';
import { textOf } from './order-text.js';
import { sentence } from './parts.js';

function tell(tone: Tone, text: string): void {
  fill(byId('order-result'), h('p', { class: `notice ${tone}` }, ...sentence(text)));
}

async function copyCommand(): Promise<void> {
  const command = byId('order-command');
  try {
    await navigator.clipboard.writeText(command.textContent ?? '');
    fill(byId('order-copy'), 'Copied');
  } catch {
    getSelection()?.selectAllChildren(command);
    fill(byId('order-copy'), 'Press Ctrl-C');
  }
}

/** Says what an order does and which command gives it. With `--actions`, it also gives it. */
export class OrderDialog {
  readonly #dialog = byId('order', HTMLDialogElement);
  #order: Order | undefined;
  #request: AbortController | undefined;

  constructor(
    private readonly model: Model,
    private readonly session: string,
  ) {
    byId('app').addEventListener('click', ({ target }) => {
      const order = orderAt(target);
      if (order) this.#open(order);
    });
    byId('order-copy').addEventListener('click', () => void copyCommand());
    // The second half of a double click may land here before the dialog has been read.
    byId('order-confirm').addEventListener('click', ({ detail }) => detail < 2 && void this.#confirm());
    byId('order-close').addEventListener('click', () => this.#dialog.close());
    this.#dialog.addEventListener('close', () => this.#dialog.open || this.#leave());
  }

  #leave(): void {
    // A long task would hold one of the browser's six connections.
    this.#request?.abort();
    rescueFocus();
  }

  #open(order: Order): void {
    const { overview } = this.model;
    const { title, effect, words } = textOf(order, this.model);
    this.#request?.abort();
    this.#order = order;
    fill(byId('order-title'), title);
    fill(byId('order-effect'), ...sentence(effect));
    fill(byId('order-command'), commandLine(overview, words));
    fill(byId('order-copy'), 'Copy');
    fill(byId('order-result'));
    fill(byId('order-confirm'), `Confirm as ${overview?.viewer.name}`);
    setShown(byId('order-confirm'), overview?.hasActions === true);
    this.#dialog.showModal();
  }

  async #confirm(): Promise<void> {
    const isRun = this.#order?.action === 'run';
    // One confirmation gives one order, however often it is clicked.
    byId('order-close').focus();
    setShown(byId('order-confirm'), false);
    tell('busy', isRun ? 'Waiting for the task. It goes on if you close this.' : 'Giving the order…');
    this.#request = new AbortController();
    const { signal } = this.#request;
    try {
      const headers = { [SESSION_HEADER]: this.session };
      const response = await fetch('/api/order', {
        method: 'POST',
        headers,
        body: JSON.stringify(this.#order),
        signal,
      });
      if (!response.ok) tell('bad', `Failed: ${(await response.text()).trim()}`);
      else
        tell('good', isRun ? 'The run has ended.' : 'The order is stored, and the page shows how it goes.');
    } catch {
      if (!signal.aborted)
        tell('bad', 'The dashboard did not answer. The events say whether the order was given.');
    }
  }
}
