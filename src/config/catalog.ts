import type { Feature } from '../../crds/features.js';
import type { Tool } from '../util/packages.js';
import { own } from '../util/records.js';
import { networkKeywords } from './keywords/network.js';
import { dataKeywords, objectKeywords } from './keywords/object.js';
import { resourceKeywords, subsetKeywords } from './keywords/resource.js';
import { SETTINGS } from './keywords/settings.js';
import { string } from './language/converters.js';
import type { Keyword, Keywords, KeywordTexts } from './language/keyword.js';
import { splitSectionId } from './language/sections.js';

/** Resource groups in start order. */
export const GROUPS = ['ip', 'volume', 'disk', 'fs', 'share', 'container', 'app', 'sync', 'task'];

export const DEFAULT_TYPES: Readonly<Record<string, string>> = {
  ip: 'host',
  disk: 'vg',
  container: 'oci',
  app: 'forking',
  sync: 'rsync',
  task: 'host',
};

/** Older sections such as `[vg#1]` name a disk's type in place of its group. */
const DISK_SECTIONS = ['vg', 'lv', 'loop', 'md', 'drbd', 'pool', 'rados', 'raw'];

/** OpenSVC 2 copied the configuration to peers through this resource. Kedge has no use for it. */
export const CONFIG_SYNC_SECTION = 'sync#i0';

/** The part of a driver that configuration needs. */
export interface DriverDeclaration {
  /** `group.type`, such as `app.simple`. */
  id: string;
  summary: string;
  keywords: Keywords;
  /** What every node must have before the driver may be used. */
  feature?: Feature;
  /**
   * Whether the node itself writes the resource's blocks. If such a resource is shared, a takeover waits for
   * proof that the lost node is off, as one more write from it would corrupt the device.
   */
  isOnBlockDevice: boolean;
  /** It keeps its blocks alike on several nodes, and lets only one of them write. What lies on it is shared. */
  isReplicatedDisk?: boolean;
  /** For storage that keeps no data on a disk of this node: where the data is. Every node sees a `server` alike. */
  dataLocation?: 'nowhere' | 'memory' | 'another path' | 'server';
  /** The programs that it runs, for `kedge doctor` to look for. Of an inner list, one is enough. */
  tools?: readonly (Tool | readonly Tool[])[];
  /** Whatever its keywords say, it acts only within its object's namespace. Only root may use any other driver. */
  isConfined?: boolean;
  /** For a driver whose resources can be a primary and its replicas. */
  replicates?: {
    /** Whether a resource with these keywords is the one that replicates, if its service does. */
    takesPart(texts: KeywordTexts): boolean;
    /** It works in no other topology. */
    isOnlyUse?: boolean;
    /** Its primary can wait for replicas before it acknowledges a commit, and a restart loses none. */
    canSync?: boolean;
  };
  /** The container that the resource lives in. It starts right after that, whatever its group. */
  startsAfter?(texts: KeywordTexts): string | undefined;
  /** For a driver that is confined only with some values: why this text, as written, may not be. */
  whyReachesHost?(keyword: string, text: string): string | undefined;
  /** Faults that no single keyword shows, by the keyword to blame. */
  validate?(texts: KeywordTexts): { keyword: string; message: string; isWarning?: boolean }[];
}

/** The part of a pool driver that configuration needs. */
export interface PoolDeclaration {
  /** Its names as a Pool's `type`. The first is the usual one. */
  types: readonly [string, ...string[]];
  summary: string;
  keywords: Keywords;
  feature?: Feature;
  validate?: DriverDeclaration['validate'];
}

const DEFAULT_POOL_TYPE = 'directory';

export const poolTypeOf = (written: string | undefined): string => written || DEFAULT_POOL_TYPE;

/** What every pool has. */
export function poolKeywords(pools: readonly PoolDeclaration[]): Keywords {
  const types = pools.flatMap((pool) => pool.types);
  const type = {
    ...string,
    candidates: types,
    unsupported: (text: string) => (types.includes(text) ? undefined : text),
  };
  return {
    type: { type, default: DEFAULT_POOL_TYPE, scopable: false, text: "The pool's driver." },
    comment: resourceKeywords.comment,
  };
}

/** Keywords, findable by any of their spellings. */
export class KeywordSet {
  readonly #canonical = new Map<string, string>();

  constructor(readonly keywords: Keywords) {
    for (const [name, { aliases = [] }] of Object.entries(keywords)) {
      for (const alias of aliases) if (!this.#canonical.has(alias)) this.#canonical.set(alias, name);
      this.#canonical.set(name, name);
    }
  }

  find(spelling: string): { name: string; keyword: Keyword } | undefined {
    const name = this.#canonical.get(spelling);
    const keyword = name === undefined ? undefined : this.keywords[name];
    return name !== undefined && keyword ? { name, keyword } : undefined;
  }

  spellings(): Iterable<string> {
    return this.#canonical.keys();
  }
}

/** The drivers of this build, and the keywords that each kind of section accepts. */
export class Catalog<D extends DriverDeclaration = DriverDeclaration> {
  /** What DEFAULT accepts: the object's own keywords, and whatever a resource can inherit. */
  readonly defaults: KeywordSet;
  readonly data = new KeywordSet(dataKeywords);
  readonly #settings = new Map(
    Object.entries(SETTINGS).map(([section, keywords]) => [section, new KeywordSet(keywords)]),
  );
  readonly network = new KeywordSet(networkKeywords);
  readonly subset = new KeywordSet(subsetKeywords);
  /** What is known of a resource whose driver is not. */
  readonly common = new KeywordSet(resourceKeywords);
  readonly #byId: Map<string, { driver: D; keywords: KeywordSet }>;

  readonly #pools: Map<string, { pool: PoolDeclaration; keywords: KeywordSet }>;

  constructor(
    readonly drivers: readonly D[],
    readonly pools: readonly PoolDeclaration[] = [],
  ) {
    this.#pools = new Map(
      pools.flatMap((pool) =>
        pool.types.map(
          (type) =>
            [type, { pool, keywords: new KeywordSet({ ...poolKeywords(pools), ...pool.keywords }) }] as const,
        ),
      ),
    );
    this.#byId = new Map(
      drivers.map((driver) => [
        driver.id,
        { driver, keywords: new KeywordSet({ ...resourceKeywords, ...driver.keywords }) },
      ]),
    );
    const inheritable = [...drivers.map((driver) => driver.keywords), resourceKeywords]
      .flatMap((keywords: Keywords) => Object.entries(keywords))
      .filter(([, keyword]) => keyword.inherit !== 'never')
      .map(([name, keyword]) => [keyword.inheritsFrom ?? name, { ...keyword, required: undefined }]);
    this.defaults = new KeywordSet({ ...Object.fromEntries(inheritable), ...objectKeywords });
  }

  /** For a section of cluster.conf or node.conf. `hb#N` stands for every section of its group. */
  settingsOf(section: string): KeywordSet | undefined {
    return this.#settings.get(section.replace(/#.+/, '#N'));
  }

  pool(type: string): PoolDeclaration | undefined {
    return this.#pools.get(type)?.pool;
  }

  /** For a type that is not known, only what every pool has. */
  keywordsOfPool(type: string): KeywordSet {
    return this.#pools.get(type)?.keywords ?? new KeywordSet(poolKeywords(this.pools));
  }

  driver(id: string): D | undefined {
    return this.#byId.get(id)?.driver;
  }

  keywordsOf(driverId: string): KeywordSet {
    return this.#byId.get(driverId)?.keywords ?? this.common;
  }
}

export function groupOf(rid: string): string {
  const { group } = splitSectionId(rid);
  return DISK_SECTIONS.includes(group) ? 'disk' : group;
}

/** The driver that a section asks for, which may not exist. */
export function driverIdOf(rid: string, type: string | undefined): string {
  const { group } = splitSectionId(rid);
  if (DISK_SECTIONS.includes(group)) return `disk.${group}`;
  // A volume's `type` chooses among pools, not among drivers.
  const effective = group === 'volume' ? undefined : type || own(DEFAULT_TYPES, group);
  return effective ? `${group}.${effective}` : group;
}

export function isResourceSection(id: string): boolean {
  const { group, index } = splitSectionId(id);
  return (
    index !== undefined && !['subset', 'hb', 'array', 'stonith'].includes(group) && id !== CONFIG_SYNC_SECTION
  );
}
