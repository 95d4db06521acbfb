// The guard of a cluster's node. The daemon starts it. Usage: guard.js [the end of the last guard's lease]

import { join } from 'node:path';
import { pino } from 'pino';
import { Guard } from '../src/cluster/guard/guard.js';
import { readIdentity } from '../src/cluster/membership/identity.js';
import { followIdentity } from '../src/cluster/membership/identity-changes.js';
import { LOG_FORMAT } from '../src/daemon/logger.js';
import { tryLock } from '../src/host/process/lock.js';
import { buildOf } from '../src/host/process/programs.js';
import { resolvePaths } from '../src/host/system/paths.js';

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
