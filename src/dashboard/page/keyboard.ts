import { byId } from './dom.js';
import { currentRoute, hrefOf } from './route.js';

const ROW_KEYS: Record<string, (row: Element) => Element | null | undefined> = {
  ArrowDown: (row) => row.nextElementSibling,
  ArrowUp: (row) => row.previousElementSibling,
  Home: (row) => row.parentElement?.firstElementChild,
  End: (row) => row.parentElement?.lastElementChild,
};

function closeDetail(): void {
  location.hash = hrefOf({ tab: currentRoute().tab });
}

/** Returns whether the key was taken. */
function press(key: string, target: Element): boolean {
  const filter = byId('filter', HTMLInputElement);
  const row = target.closest('#grid-rows > tr');
  const move = ROW_KEYS[key];
  if (row && move) move(row)?.querySelector('a')?.focus();
  else if (key === 'ArrowDown' && target === filter) byId('grid-rows').querySelector('a')?.focus();
  else if (key === '/' && target !== filter) filter.focus();
  else if (key === 'Escape' && target !== filter && currentRoute().path) closeDetail();
  else return false;
  return true;
}

export function listenToKeys(): void {
  byId('close').addEventListener('click', closeDetail);
  document.addEventListener('keydown', (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !(event.target instanceof Element)) return;
    if (byId('order', HTMLDialogElement).open) return;
    if (press(event.key, event.target)) event.preventDefault();
  });
}
