import { appForking } from './app/forking.js';
import { appSimple } from './app/simple.js';
import type { Driver } from './driver.js';
import { fsDirectory } from './fs/directory.js';
import { fsFlag } from './fs/flag.js';

export const DRIVERS: readonly Driver[] = [appForking, appSimple, fsDirectory, fsFlag];
