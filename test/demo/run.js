// npm run demo: a failover on three nodes in namespaces. See docs/examples.md.
import { spawnSync } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { Lab } from '../support/lab.js';
import { unmet } from '../support/needs.js';
import { tour } from './tour.js';

/** The programs that it needs, with their Debian packages. */
const PACKAGES = {
  unshare: 'util-linux',
  nsenter: 'util-linux',
  setpriv: 'util-linux',
  tini: 'tini',
  ip: 'iproute2',
  perl: 'perl-base',
  etcd: 'etcd-server',
  psql: 'postgresql',
  '/usr/lib/postgresql': 'postgresql',
};

function obstacle() {
  if (unmet(['root']).length > 0)
    return 'The demo needs root, as its nodes are namespaces. Run: sudo env "PATH=$PATH" npm run demo';
  const missing = unmet(Object.keys(PACKAGES));
  const packages = [...new Set(missing.map((program) => PACKAGES[program]))];
  if (missing.length > 0)
    return `The demo needs ${missing.join(', ')}. On Debian, run: apt-get install ${packages.join(' ')}`;
  const trial = spawnSync('unshare', ['-nmuipf', '--mount-proc', 'true'], { encoding: 'utf8' });
  if (trial.status === 0) return undefined;
  return `The demo cannot create namespaces here; a container must be privileged.\n${trial.stderr}`;
}

const refusal = obstacle();
if (refusal) {
  console.error(refusal);
  process.exit(1);
}

const interruption = new Promise((resolve) => {
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.on(name, () => resolve({ code: 128 + constants.signals[name] }));
  // As under `| head`.
  process.stdout.on('error', () => resolve({ code: 1 }));
});
const lab = new Lab(mkdtempSync(join(tmpdir(), 'kedge-demo-')));
// PostgreSQL runs as its own user.
chmodSync(lab.folder, 0o755);
console.log(`Working in ${lab.folder}. The host's own network is not touched, and Ctrl-C cleans up.`);

let isOver = false;
const end = tour(lab, (line) => isOver || console.log(line)).then(
  () => ({ code: 0 }),
  (error) => ({ code: 1, error }),
);
let outcome = await Promise.race([end, interruption]);
isOver = true;
// An interrupted tour may still start a process.
do await lab.close();
while ([lab, ...lab.nodes].some((box) => box.processes().length > 0));
rmSync(lab.folder, { recursive: true, force: true, maxRetries: 5 });
// Ctrl-C also reaches the tour's commands, and one may have failed of it before the signal was seen here.
outcome = await Promise.race([interruption, outcome]);
if (outcome.error) console.error(`\nThe demo failed: ${outcome.error.message}`);
console.log('\nCleaned up.');
process.exit(outcome.code);
