import type { KedgeClient } from '../client/client.js';

/** The calls that the dashboard may make without `--actions`. Any other fails to compile. */
export interface Reader extends Pick<KedgeClient, 'watch'> {
  access: Pick<KedgeClient['access'], 'whoAmI'>;
  cluster: Pick<KedgeClient['cluster'], 'describe'>;
  daemon: Pick<KedgeClient['daemon'], 'status'>;
  logs: Pick<KedgeClient['logs'], 'readLogs'>;
  tasks: Pick<KedgeClient['tasks'], 'listRuns' | 'readOutput'>;
  objects: Pick<KedgeClient['objects'], 'list'>;
}
