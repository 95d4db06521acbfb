import type { Catalog } from '../config/catalog.js';
import type { Site } from '../config/site.js';
import type { NodeAgent } from '../daemon/agent.js';
import type { LogDirectory } from '../host/log-directory.js';
import type { EventRecorder } from '../runtime/events.js';
import type { Store } from '../store/store.js';

/** What the API's handlers work with. */
export interface ApiContext {
  store: Store;
  catalog: Catalog;
  events: EventRecorder;
  logs: LogDirectory;
  agent: NodeAgent;
  site(): Site;
}
