import { existsSync } from 'node:fs';
import { messageOf } from '../../errors.js';
import { findTool } from '../system/tools.js';
import { type Asker, attempt } from './tools.js';

async function isMissing(asker: Asker, name: string): Promise<boolean> {
  if (existsSync(`/sys/module/${name}`) || !findTool('modprobe')) return false;
  return (await attempt(asker, ['modprobe', name])).code !== 0;
}

/** Tools load the modules that they need, but do not say so when they fail for lack of one. */
export async function needingModules(
  asker: Asker,
  modules: readonly string[],
  work: Promise<void>,
): Promise<void> {
  try {
    await work;
  } catch (cause) {
    for (const name of asker.signal.aborted ? [] : modules)
      if (await isMissing(asker, name))
        throw new Error(
          `the kernel module ${name} cannot be loaded; it comes with the linux-image package of the running kernel (${messageOf(cause)})`,
          { cause },
        );
    throw cause;
  }
}
