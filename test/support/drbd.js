import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { attachLogs } from './evidence.js';
import { GuestLab } from './guest-lab.js';
import { addressOf, between } from './lab.js';
import { launch, PROJECT, service, simple } from './sandbox.js';
import { scratchFolder } from './scratch.js';
import { until } from './until.js';

const WRITER = join(PROJECT, 'test/support/file-writer.pl');
const PORT = 7100;
const PATIENCE_MS = Number(process.env.KEDGE_TEST_PATIENCE_MS ?? 240_000);
/** For a whole test. */
export const LIMIT_MS = 1_500_000;
export const RESOURCE = 'files-vol-1.root.vol.default';

export const drbdPool = (spec) => ({
  apiVersion: 'kedge/v1',
  kind: 'Pool',
  metadata: { name: 'mirrored' },
  spec: { type: 'drbd', fs_type: 'ext4', ...spec },
});

export const WRITING_APP = simple(`perl ${WRITER} write /data ${addressOf(254)} ${PORT}`);

export const filesService = (volume) =>
  service(
    'files',
    { 'volume#1': { pool: 'mirrored', size: '48m', mnt: '/data', ...volume }, 'app#1': WRITING_APP },
    { nodes: '*', orchestrate: 'ha' },
  );

/** A service that writes files to a DRBD disk. The lab's client hears of each, whatever is cut between the nodes. */
export class WrittenFiles {
  constructor(lab) {
    this.lab = lab;
    this.listener = launch([...lab.enter, 'socat', '-u', `UDP-RECV:${PORT}`, '-'], { env: lab.env });
  }

  get acknowledged() {
    return this.listener.stdout.split('\n').slice(0, -1);
  }

  /** Waits until the service's status is as wanted, and gives it with its condition. */
  reaches(isWanted) {
    let latest;
    return until(async () => {
      const found = await this.lab.witness.get('files');
      latest = { ...found.status, ...currentCondition(found) };
      return latest.phase && isWanted(latest) && latest;
    }, PATIENCE_MS).catch(async (cause) => {
      const told = await Promise.all(
        [['*/vol/*', 'print', 'status'], ['files', 'print', 'status'], ['get', 'drbd'], ['events']].map(
          (args) => this.lab.witness.run(...args),
        ),
      );
      throw new Error(
        `files never reached ${isWanted}: ${latest?.message}\n${told.map(({ stdout }) => stdout).join('\n')}`,
        { cause },
      );
    });
  }

  /** Until that node has acknowledged some more files. */
  async writesOn({ name }) {
    const count = () => this.acknowledged.filter((file) => file.startsWith(`${name}-`)).length;
    const before = count();
    await this.reaches(() => count() >= before + 3);
  }

  /** Until both copies are current, and that node writes. */
  async wholeOn(node) {
    await this.reaches(({ phase, instances }) => phase === 'ready' && instances[node.name].avail === 'up');
    await this.writesOn(node);
  }

  /** Wherever it becomes Ready. */
  async readyOwner() {
    const isUp =
      (instances) =>
      ({ name }) =>
        instances[name]?.avail === 'up';
    const { instances } = await this.reaches(
      ({ phase, instances }) => phase === 'ready' && this.lab.guests.some(isUp(instances)),
    );
    return this.lab.guests.find(isUp(instances));
  }

  async currentCopies(name = RESOURCE) {
    return (await this.lab.witness.client.get({ kind: 'drbd', name })).spec.syncSet.members;
  }

  /** The acknowledged files that the owner lacks, or has damaged. */
  async missingOn(owner) {
    const names = this.acknowledged.join(' ');
    return (await owner.sh(`perl ${WRITER} check /data ${names}`)).split('\n').filter(Boolean);
  }

  /** Each of these gives the way to end it. */
  cutReplication() {
    return this.#dropAll(
      ['tcp sport 7289', 'tcp dport 7289'],
      between(this.lab.guests.slice(0, 1), this.lab.guests.slice(1)),
    );
  }

  cutClusterLinkOf(node, sparedPort = 7289) {
    const others = this.lab.nodes.filter((other) => other !== node);
    // As sets, since nft 1.0.6 merges two plain comparisons into one that every packet meets.
    const spared = `{ 0, ${sparedPort} }`;
    return this.#dropAll([`tcp sport != ${spared} tcp dport != ${spared}`], between([node], others));
  }

  async #dropAll(matches, routes) {
    const ends = await Promise.all(matches.map((match) => this.lab.drop(routes, { match })));
    return () => Promise.all(ends.map((end) => end()));
  }
}

export async function boot(node) {
  await node.powerOn();
  await node.start();
}

/** A cluster of guests and a witness. */
export async function drbdLab(guestCount = 2) {
  const lab = new GuestLab(scratchFolder(), guestCount);
  onTestFinished(async ({ task }) => {
    if (task.result?.errors) await Promise.all(lab.guests.map((guest) => guest.copyLogsOut()));
    attachLogs(task, lab.nodes);
    await lab.close();
  });
  await lab.form();
  return { lab, files: new WrittenFiles(lab), nodes: lab.guests, witness: lab.witness };
}
