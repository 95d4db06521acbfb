import type { Entry, Store } from './store.js';

const PAGE_SIZE = 200;

/** Every key under a prefix, at one revision. */
export async function readAll(store: Store, prefix: string): Promise<{ entries: Entry[]; revision: number }> {
  let page = await store.list(prefix, { limit: PAGE_SIZE });
  const { entries, revision } = page;
  while (page.more) {
    page = await store.list(prefix, { limit: PAGE_SIZE, revision, after: entries.at(-1)?.key });
    entries.push(...page.entries);
  }
  return { entries, revision };
}
