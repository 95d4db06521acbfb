import { expected } from '../../config/language/converters.js';
import type { KeywordTexts, KeywordType } from '../../config/language/keyword.js';
import { messageOf } from '../../errors.js';
import { type Piped, withPiped } from '../../host/process/piped.js';
import { readMounts } from '../../host/system/mounts.js';
import { requireTool } from '../../host/system/tools.js';
import { isWithin, stampOf } from '../replication.js';

// What zfs-fuse lacks is used only after `isOpenZfs`.

/** On a dataset that Kedge created: the path of the object that it is for. */
export const OWNER = 'kedge:owner';
/** On a snapshot that Kedge took: what for. No other snapshot is ever destroyed. */
export const MADE = 'kedge:made';
/** On a sync's snapshot whose blocks are as on the node that took it. A stream without -L splits large ones. */
export const EXACT = 'kedge:exact';
/** The snapshot, and its mark, of a dataset that holds only what provisioning put there. */
export const BLANK = 'kedge-blank';
export const PROBE = 'kedge-probe';
/** A stream with no changes is a begin record and an end record. */
const EMPTY_STREAM_BYTES = 624;

/** Kedge's own datasets beside a copy, which are never mounted or sent on. */
export const ASIDE = /\.kedge-(new|kept)/;

export const NAME_PART = /^(?!\.\.?$)[\w.: -]+$/;

export const datasetName: KeywordType<string> = {
  name: 'dataset',
  parse(text) {
    if (!/^[a-z]/i.test(text) || !text.split('/').every((part) => NAME_PART.test(part)))
      throw expected('a dataset such as tank/data', text);
    return text;
  },
};

/** The pools that a resource with these keywords lies on: as a dataset, as a volume, or on a volume's device. */
export function poolsNamedBy(texts: KeywordTexts): string[] {
  const devices = ['dev', 'devs', 'pvs', 'vdev', 'disk'].flatMap((keyword) =>
    [...(texts[keyword] ?? '').matchAll(/\/dev\/zvol\/(\S+)/g)].map(([, name]) => name),
  );
  return [texts.type === 'zvol' ? texts.name : texts.dev, ...devices].flatMap(
    (name) => name?.split('/')[0] || [],
  );
}

export interface Snapshot {
  /** After the `@`. */
  name: string;
  /** The same on every copy. */
  guid: string;
  mark?: string;
  isExact?: boolean;
  /** Of an encrypted one. It is the same on every copy that was received raw. */
  ivset?: string;
}

export interface Dataset {
  name: string;
  owner?: string;
  isVolume: boolean;
  /** Oldest first. */
  snapshots: Snapshot[];
}

export interface Property {
  name: string;
  property: string;
  value: string;
  source: string;
}

async function outputOf({ stdout, ended }: Piped): Promise<string> {
  let text = '';
  for await (const chunk of stdout.setEncoding('utf8')) text += chunk;
  await ended;
  return text;
}

function snapshotOf(name: string, values: Record<string, string>): Snapshot {
  const { guid = '', ivsetguid = '' } = values;
  return {
    name,
    guid,
    mark: values[MADE],
    ...(values[EXACT] && { isExact: true }),
    ...(/^[1-9]/.test(ivsetguid) && { ivset: ivsetguid }),
  };
}

/** The mounts of a dataset and of its descendants, in the order of mounting. */
export async function mountsBelow(dataset: string): Promise<{ source: string; point: string }[]> {
  return (await readMounts()).filter(
    ({ type, source }) => /^(fuse\.)?zfs$/.test(type) && isWithin(source, dataset),
  );
}

export class Zfs {
  #isOpenZfs: boolean | undefined;

  constructor(private readonly signal: AbortSignal) {}

  piped<T>(args: string[], work: (tool: Piped) => Promise<T>): Promise<T> {
    return withPiped({ name: `zfs ${args[0]}`, argv: [requireTool('zfs'), ...args] }, this.signal, work);
  }

  run(...args: string[]): Promise<string> {
    return this.piped(args, outputOf);
  }

  /** Told by a property that zfs-fuse does not know. The dataset need not exist. */
  async isOpenZfs(dataset: string): Promise<boolean> {
    this.#isOpenZfs ??= await this.get(dataset, 'keystatus').then(
      () => true,
      (error: unknown) => {
        if (/invalid property/.test(messageOf(error))) return false;
        throw error;
      },
    );
    return this.#isOpenZfs;
  }

  /** Whether the pool of a dataset can use a feature. */
  async hasFeature(dataset: string, feature: 'large_blocks' | 'encryption'): Promise<boolean> {
    if (!(await this.isOpenZfs(dataset))) return false;
    const argv = [
      requireTool('zpool'),
      'get',
      '-H',
      '-o',
      'value',
      `feature@${feature}`,
      dataset.replace(/\/.*/, ''),
    ];
    return /^(enabled|active)$/m.test(await withPiped({ name: 'zpool get', argv }, this.signal, outputOf));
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
    const properties = `type,guid,createtxg,${OWNER},${MADE}${(await this.isOpenZfs(root)) ? `,${EXACT},ivsetguid` : ''}`;
    for (const { name, property, value, source } of await this.get(root, properties, '-r')) {
      // What is inherited says nothing of who made this one.
      if (!property.includes(':') || source === 'local')
        found.set(name, { ...found.get(name), [property]: value });
    }
    const datasets = new Map<string, Dataset>();
    for (const name of [...found.keys()].filter((one) => !/[@#%]/.test(one)).sort()) {
      const values = found.get(name);
      datasets.set(name, {
        name,
        owner: values?.[OWNER],
        isVolume: values?.type === 'volume',
        snapshots: [],
      });
    }
    for (const [full, values] of [...found].sort(
      ([, a], [, b]) => Number(a.createtxg) - Number(b.createtxg),
    )) {
      const [dataset = '', name] = full.split('@');
      if (name) datasets.get(dataset)?.snapshots.push(snapshotOf(name, values));
    }
    return [...datasets.values()];
  }

  async snapshot(name: string, mark: string, { isRecursive = false, isExact = false } = {}): Promise<void> {
    const options = [...(isRecursive ? ['-r'] : []), ...(isExact ? ['-o', `${EXACT}=yes`] : [])];
    await this.run('snapshot', ...options, '-o', `${MADE}=${mark}`, name);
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
      const isOpenZfs = await this.isOpenZfs(dataset);
      // Without the key there is only a raw stream, which is never empty.
      if (isOpenZfs && (await this.get(dataset, 'keystatus'))[0]?.value === 'unavailable')
        return (await this.get(probe, `written@${snapshot}`))[0]?.value !== '0';
      return await this.piped(
        ['send', ...(isOpenZfs ? ['-L'] : []), '-i', `${dataset}@${snapshot}`, probe],
        async ({ stdout, ended }) => {
          let bytes = 0;
          for await (const chunk of stdout) {
            bytes += chunk.length;
            if (bytes > EMPTY_STREAM_BYTES) return true;
          }
          await ended;
          return false;
        },
      );
    } finally {
      await this.run('destroy', '-d', probe);
    }
  }

  /** Fails if any of it is in use. */
  async unmountAll(dataset: string): Promise<void> {
    for (const { source } of (await mountsBelow(dataset)).reverse()) await this.run('unmount', source);
  }
}
