import { existsSync, mkdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import type { Paths } from '../../host/system/paths.js';
import { inTransactions } from '../../store/objects.js';
import type { Entry, Store } from '../../store/store.js';

// Moving everything from one store to another, when a lone node founds a cluster or the last one leaves it.

const ALL = '/kedge/';
const PAGE_SIZE = 100;
const EMBEDDED_FILES = ['kedge.mdb', 'kedge.mdb-lock', 'secrets.key', 'rotation.json'];

async function* pagesOf(store: Store): AsyncGenerator<Entry[]> {
  let page = await store.list(ALL, { limit: PAGE_SIZE });
  yield page.entries;
  while (page.more) {
    page = await store.list(ALL, {
      limit: PAGE_SIZE,
      revision: page.revision,
      after: page.entries.at(-1)?.key,
    });
    yield page.entries;
  }
}

/** `convert` gives the value to write, or nothing to leave the key out. */
export async function copyStore(
  from: Store,
  to: Store,
  convert: (entry: Entry) => string | undefined,
): Promise<void> {
  for await (const page of pagesOf(from)) {
    const writes = page
      .map((entry) => ({ key: entry.key, value: convert(entry) }))
      .filter(({ value }) => value !== undefined);
    for (const operations of inTransactions(to, writes, ({ value = '' }) => Buffer.byteLength(value)))
      await to.transact({ preconditions: [], operations });
  }
}

export async function clearStore(store: Store): Promise<void> {
  for await (const page of pagesOf(store))
    await store.transact({ preconditions: [], operations: page.map(({ key }) => ({ key })) });
}

/** Keeps what the node had before it was a member, where no daemon takes it for the present state. */
export function setEmbeddedStoreAside(paths: Paths): void {
  const present = EMBEDDED_FILES.filter((name) => existsSync(join(paths.store, name)));
  if (present.length === 0) return;
  const aside = join(
    paths.store,
    `before-cluster-${new Date().toISOString().replace(/\D/g, '').slice(0, 14)}`,
  );
  mkdirSync(aside, { recursive: true });
  for (const name of present) renameSync(join(paths.store, name), join(aside, name));
}
