import { createHash } from 'node:crypto';
import { closeSync, constants, existsSync, openSync, readdirSync, readSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Bulletin } from '../../../../crds/replication.js';
import type { RunAs } from '../../../host/process/spawn.js';
import { type AgentResource, bootStateFolder, instanceName, makeFolderFor } from '../ocf-state.js';

// What an agent has set with Pacemaker's commands on this node. Each attribute is a file.

/** `scores` are those that it gave to other nodes, and `properties` are for the whole cluster. */
const BOOT_PARTS = ['status', 'scores', 'properties', 'refusals'] as const;
/** Pacemaker's INFINITY. */
const HIGHEST_SCORE = 1_000_000;
const MOST_BYTES = 1024;
const MOST_ENTRIES = 64;

/** The agent's user may have put anything there, so a link is not followed and a pipe is not waited for. */
function read(path: string): string | undefined {
  let descriptor: number | undefined;
  try {
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const buffer = Buffer.alloc(MOST_BYTES);
    return buffer.toString('utf8', 0, readSync(descriptor, buffer));
  } catch {
    return undefined;
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
}

function parseScore(text = ''): number | undefined {
  const score = Number.parseInt(text.replace(/INFINITY/i, String(HIGHEST_SCORE)), 10);
  return Number.isNaN(score) ? undefined : Math.max(-HIGHEST_SCORE, Math.min(score, HIGHEST_SCORE));
}

const namesIn = (folder: string): string[] => (existsSync(folder) ? readdirSync(folder).sort() : []);

export class Attributes {
  readonly bootFolder: string;
  readonly foreverFolder: string;
  readonly #instance: string;

  constructor(app: AgentResource) {
    this.#instance = instanceName(app);
    this.bootFolder = join(bootStateFolder(app.host.paths), 'attributes', this.#instance);
    this.foreverFolder = join(app.host.paths.var, 'ocf', 'attributes', this.#instance);
  }

  makeFolders(runAs: RunAs | undefined): void {
    for (const folder of [this.foreverFolder, ...BOOT_PARTS.map((part) => join(this.bootFolder, part))])
      makeFolderFor(folder, runAs);
  }

  /** One of this node's own. */
  get(name: string): string | undefined {
    return read(join(this.bootFolder, 'status', name)) ?? read(join(this.foreverFolder, name));
  }

  get score(): number | undefined {
    return parseScore(this.get(`master-${this.#instance}`));
  }

  /** Only the signs of the scores, as an agent may reorder them at every monitor. */
  get bulletin(): Bulletin {
    const verdicts = this.#entries('scores').map(([node, text]) => [node, (parseScore(text) ?? -1) >= 0]);
    return {
      promotable: Object.fromEntries(verdicts),
      properties: Object.fromEntries(this.#entries('properties')),
    };
  }

  /** What a former primary has set would hide what the present one has. */
  forgetBulletin(): void {
    for (const folder of ['scores', 'properties'].map((part) => join(this.bootFolder, part)))
      for (const name of namesIn(folder)) rmSync(join(folder, name), { force: true });
  }

  /** Where the first call that Kedge could not answer is noted, for one version of the agent and its parameters. */
  refusalFile(version: string): string {
    return join(this.bootFolder, 'refusals', createHash('sha256').update(version).digest('hex').slice(0, 16));
  }

  refusal(version: string): string | undefined {
    return read(this.refusalFile(version))?.trim();
  }

  #entries(part: 'scores' | 'properties'): [string, string][] {
    const folder = join(this.bootFolder, part);
    const names = namesIn(folder).filter((name) => !name.startsWith('.'));
    return names.slice(0, MOST_ENTRIES).map((name) => [name, read(join(folder, name)) ?? '']);
  }
}
