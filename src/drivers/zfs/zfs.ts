import { expected } from '../../config/language/converters.js';
import type { KeywordType } from '../../config/language/keyword.js';
import { messageOf } from '../../errors.js';
import { type Piped, withPiped } from '../../host/process/piped.js';
import { readMounts } from '../../host/system/mounts.js';
import { requireTool } from '../../host/system/tools.js';
import { isWithin, stampOf } from '../replication.js';

// Only commands and flags that OpenZFS and zfs-fuse both have.

/** On a dataset that Kedge created: the path of the object that it is for. */
export const OWNER = 'kedge:owner';
/** On a snapshot that Kedge took: what for. No other snapshot is ever destroyed. */
export const MADE = 'kedge:made';
/** The snapshot, and its mark, of a dataset that holds only what provisioning put there. */
export const BLANK = 'kedge-blank';
export const PROBE = 'kedge-probe';
/** A stream with no changes is a begin record and an end record. */
const EMPTY_STREAM_BYTES = 624;

export const NAME_PART = /^(?!\.\.?$)[\w.: -]+$/;

export const datasetName: KeywordType<string> = {
  name: 'dataset',
  parse(text) {
    if (!/^[a-z]/i.test(text) || !text.split('/').every((part) => NAME_PART.test(part)))
      throw expected('a dataset such as tank/data', text);
    return text;
  },
};

export interface Snapshot {
  /** After the `@`. */
  name: string;
  /** The same on every copy. */
  guid: string;
  mark?: string;
}

export interface Dataset {
  name: string;
  owner?: string;
  /** Oldest first. */
  snapshots: Snapshot[];
}

export interface Property {
  name: string;
  property: string;
  value: string;
  source: string;
}

const zfsTool = (): string => requireTool('zfs');

/** The mounts of a dataset and of its descendants, in the order of mounting. */
export async function mountsBelow(dataset: string): Promise<{ source: string; point: string }[]> {
  return (await readMounts()).filter(
    ({ type, source }) => /^(fuse\.)?zfs$/.test(type) && isWithin(source, dataset),
  );
}

export class Zfs {
  constructor(private readonly signal: AbortSignal) {}

  piped<T>(args: string[], work: (tool: Piped) => Promise<T>): Promise<T> {
    return withPiped({ name: `zfs ${args[0]}`, argv: [zfsTool(), ...args] }, this.signal, work);
  }

  run(...args: string[]): Promise<string> {
    return this.piped(args, async ({ stdout, ended }) => {
      let text = '';
      for await (const chunk of stdout.setEncoding('utf8')) text += chunk;
      await ended;
      return text;
    });
  }

  /** Nothing if the dataset does not exist. */
  async get(dataset: string, properties: string, ...flags: string[]): Promise<Property[]> {
    const fields = ['-o', 'name,property,value,source'];
    const text = await this.run('get', '-Hp', ...flags, ...fields, properties, dataset).catch(
      (error: unknown) => {
        if (/dataset does not exist/.test(messageOf(error))) return '';
        throw error;
      },
    );
    return text
      .split('\n')
      .map((line) => line.split('\t'))
      .filter((row) => row.length === 4)
      .map(([name = '', property = '', value = '', source = '']) => ({ name, property, value, source }));
  }

  async set(name: string, properties: Record<string, string>): Promise<void> {
    for (const [property, value] of Object.entries(properties))
      await this.run('set', `${property}=${value}`, name);
  }

  /** A dataset and its descendants, parents first. Nothing if it does not exist. */
  async tree(root: string): Promise<Dataset[]> {
    const found = new Map<string, Record<string, string>>();
    for (const { name, property, value, source } of await this.get(
      root,
      `guid,createtxg,${OWNER},${MADE}`,
      '-r',
    )) {
      // What is inherited says nothing of who made this one.
      if (!property.includes(':') || source === 'local')
        found.set(name, { ...found.get(name), [property]: value });
    }
    const datasets = new Map<string, Dataset>();
    for (const name of [...found.keys()].filter((one) => !/[@#%]/.test(one)).sort())
      datasets.set(name, { name, owner: found.get(name)?.[OWNER], snapshots: [] });
    for (const [full, values] of [...found].sort(
      ([, a], [, b]) => Number(a.createtxg) - Number(b.createtxg),
    )) {
      const [dataset = '', name] = full.split('@');
      if (name) datasets.get(dataset)?.snapshots.push({ name, guid: values.guid ?? '', mark: values[MADE] });
    }
    return [...datasets.values()];
  }

  async snapshot(name: string, mark: string, isRecursive = false): Promise<void> {
    await this.run('snapshot', ...(isRecursive ? ['-r'] : []), '-o', `${MADE}=${mark}`, name);
  }

  /** One that is held or has a clone stays. */
  async prune(dataset: string, snapshots: readonly Snapshot[]): Promise<void> {
    for (const { name } of snapshots)
      await this.run('destroy', `${dataset}@${name}`).catch(() => this.signal.throwIfAborted());
  }

  /** zfs-fuse has no `written`, so this looks at what an incremental stream would hold. */
  async hasChangedSince(dataset: string, snapshot: string): Promise<boolean> {
    const probe = `${dataset}@${PROBE}-${stampOf()}`;
    await this.snapshot(probe, PROBE);
    try {
      return await this.piped(['send', '-i', `${dataset}@${snapshot}`, probe], async ({ stdout, ended }) => {
        let bytes = 0;
        for await (const chunk of stdout) {
          bytes += chunk.length;
          if (bytes > EMPTY_STREAM_BYTES) return true;
        }
        await ended;
        return false;
      });
    } finally {
      await this.run('destroy', '-d', probe);
    }
  }

  /** Fails if any of it is in use. */
  async unmountAll(dataset: string): Promise<void> {
    for (const { source } of (await mountsBelow(dataset)).reverse()) await this.run('unmount', source);
  }
}
