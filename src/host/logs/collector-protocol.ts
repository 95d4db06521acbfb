import { realpathSync } from 'node:fs';
import { join } from 'node:path';
import { shortDigest } from '../../config/data-uses.js';
import { makePrivateFolder } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { bootId } from '../system/procfs.js';

// The collector greets the daemon with a line that names its build. It then answers each request, which is
// a line of JSON, in order, with the number of pipes that have ended so far.

export interface CollectorRequest {
  /** Begin to read this pipe. */
  take?: string;
  /** Write out all that has been printed so far for the logs whose paths begin like this. */
  flush?: string;
  /** Exit, and stay away. */
  end?: true;
}

/**
 * For the pipes and the socket. Under root it is outside Kedge's own folders, so that neither a full disk
 * nor a restore of those takes a pipe from its workload. Another user's runtime folder ends with their session.
 */
export function collectorFolder(paths: Paths): string {
  const own = join(bootFolder(paths), 'collector');
  if (process.getuid?.() !== 0 || !paths.runtime) return own;
  try {
    const folder = join(paths.runtime, 'collector', shortDigest([realpathSync(paths.var), bootId()]));
    makePrivateFolder(folder);
    return folder;
  } catch {
    // As in a container whose /run is read-only.
    return own;
  }
}

export const collectorSocket = (folder: string): string => join(folder, 'collector.sock');
