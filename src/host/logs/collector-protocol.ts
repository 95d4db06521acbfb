import { join } from 'node:path';
import type { Paths } from '../system/paths.js';

// The collector greets the daemon with a line that names its build. It then answers each request, which is
// a line of JSON, with an empty line, in order.

export interface CollectorRequest {
  /** Begin to read this pipe. */
  take?: string;
  /** Write out all that has been printed so far for the logs whose paths begin like this. */
  flush?: string;
  /** Exit, and stay away. */
  end?: true;
}

export const collectorSocket = (paths: Paths): string => join(paths.run, 'collector.sock');
