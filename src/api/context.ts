import type PQueue from 'p-queue';
import type { Catalog } from '../config/catalog.js';
import type { ClusterSite } from '../config/cluster-site.js';
import type { NodeAgent } from '../daemon/agent.js';
import type { LogDirectory } from '../host/log-directory.js';
import type { EventRecorder } from '../runtime/events.js';
import type { Mirror } from '../runtime/mirror.js';
import type { Vault } from '../secrets/vault.js';
import type { Store } from '../store/store.js';

/** What the API's handlers work with. */
export interface ApiContext {
  store: Store;
  catalog: Catalog;
  events: EventRecorder;
  logs: LogDirectory;
  agent: NodeAgent;
  mirror: Mirror;
  vault: Vault;
  /** Runs one edit at a time. */
  edits: PQueue;
  site(): ClusterSite;
}

/** Waits until the mirror, and so the site, shows every write that has been acknowledged. */
export async function catchUp(api: ApiContext, signal: AbortSignal): Promise<void> {
  await api.mirror.reached(await api.store.revision(), signal);
}
