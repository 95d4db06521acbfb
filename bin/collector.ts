// The collector of a node's logs. The daemon starts it, below a shell that starts it again unless it exits with 0.
// Usage: collector.js <the daemon's run folder>

import { existsSync } from 'node:fs';
import { Collector } from '../src/host/logs/collector.js';
import { buildOf } from '../src/host/process/programs.js';
import { bootFolder, resolvePaths } from '../src/host/system/paths.js';

const [, program = '', run = ''] = process.argv;
const paths = { ...resolvePaths(process.env), run };
if (!existsSync(bootFolder(paths))) process.exit(0);

const collector = new Collector(paths, buildOf(program));
process.on('SIGTERM', () => collector.exit(1));
collector.start();
