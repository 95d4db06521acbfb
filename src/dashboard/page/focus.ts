import { byId } from './dom.js';
import { hrefOf, type Route } from './route.js';

/** Focus goes into a panel that opens, and back to the link that opened it. */
export function moveFocus(from: Route, to: Route): void {
  if (to.path) byId('detail-title').focus();
  else if (from.path && from.tab === to.tab) {
    const link = byId(to.tab).querySelector<HTMLElement>(`a[href="${CSS.escape(hrefOf(from))}"]`);
    (link ?? byId('filter')).focus();
  }
}

/** For a dialog that closes after its order has taken away the button that opened it. */
export function rescueFocus(): void {
  if (byId('app').contains(document.activeElement)) return;
  byId(byId('detail').hidden ? 'filter' : 'detail-title').focus();
}

/** Where the focus goes if that element is taken away, the nearest first. */
function heirsOf(element: HTMLElement): HTMLElement[] {
  if (element.closest('#detail')) return [byId('detail-title')];
  const list = element.closest('#grid-rows, #events');
  const links = [...(list?.querySelectorAll<HTMLElement>('a') ?? [])];
  const at = links.indexOf(element);
  return [...links.slice(at + 1), ...links.slice(0, at).reverse(), byId('filter')];
}

/** A browser drops the focus of an element that is removed, hidden or moved. */
export function keepingFocus(draw: () => void): void {
  const focused = document.activeElement;
  const candidates =
    focused instanceof HTMLElement && focused !== document.body ? [focused, ...heirsOf(focused)] : [];
  draw();
  const heir = candidates.find((element) => element.checkVisibility());
  if (heir !== document.activeElement) heir?.focus();
}
