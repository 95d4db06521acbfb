// The collector of a node's logs. The daemon starts it, below a shell that starts it again unless it exits with 0.
// Usage: collector.js FOLDER

import { existsSync } from 'node:fs';
import { Collector } from '../src/host/logs/collector.js';
import { buildOf } from '../src/host/process/programs.js';

const [, program = '', folder = ''] = process.argv;
if (!existsSync(folder)) process.exit(0);

const collector = new Collector(folder, buildOf(program));
process.on('SIGTERM', () => collector.exit(1));
await collector.start();
