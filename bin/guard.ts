// The guard of a cluster's node. The daemon starts it. Usage: guard.js [the end of the last guard's lease]

import { join } from 'node:path';
import { pino } from 'pino';
import { readIdentity } from '../src/cluster/identity.js';
import { followIdentity } from '../src/cluster/identity-changes.js';
import { LOG_FORMAT } from '../src/daemon/logger.js';
import { Guard } from '../src/guard/guard.js';
import { buildOf } from '../src/guard/program.js';
import { tryLock } from '../src/host/lock.js';
import { resolvePaths } from '../src/host/paths.js';

const [, program = '', fenceAt] = process.argv;
const paths = resolvePaths(process.env);
const identity = readIdentity(paths);
if (!identity || !(await tryLock(join(paths.run, 'guard.lock')))) process.exit(1);

// A log that cannot be written, as on a full disk, must not end the guard.
const log = pino(
  LOG_FORMAT,
  process.stderr.on('error', () => {}),
);
followIdentity(paths, identity, log);
const inheritedFenceAt = fenceAt === undefined ? undefined : Number(fenceAt);
await new Guard({ paths, identity, build: buildOf(program), inheritedFenceAt, log }).run();
