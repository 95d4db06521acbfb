import type { Section } from '../../crds/keywords.js';
import type { PoolDeclaration } from '../config/catalog.js';
import type { Keywords, KeywordTexts, Values } from '../config/language/keyword.js';
import type { Sections } from '../config/language/sections.js';
import type { Host } from '../host/host.js';

/**
 * A pool driver turns a request for storage into the resources of a Volume. Their own drivers then
 * create, start and destroy it, so a pool driver changes nothing itself.
 */
export interface PoolDriver<K extends Keywords = Keywords> extends PoolDeclaration {
  keywords: K;
  /** The access modes that it serves, and any of `shared`, `blk`, `snap`, `volatile`, `iscsi` and `fc`. */
  capabilities(values: Values<K>): string[];
  /** Where its volumes are, for people. */
  head(values: Values<K>): string;
  /** Throws, naming the cause, if the pool cannot be used on this node. Nothing if it cannot tell. */
  usage(pool: PoolView<K>): Promise<PoolUsage | undefined>;
  /**
   * The Volume's sections, by id. `written` are the pool's keywords with their references and defaults
   * left in, so that each node evaluates them. Sizes are to be `{DEFAULT.size}`, so that they follow it.
   */
  layout(written: KeywordTexts, request: LayoutRequest): Record<string, Section>;
}

export interface PoolView<K extends Keywords = Keywords> {
  values: Values<K>;
  host: Host;
  signal: AbortSignal;
  /** The keywords of `[array#NAME]`, with its password in the clear. Throws if there is none. */
  array(name: string): KeywordTexts;
}

/** In bytes. */
export interface PoolUsage {
  size: number;
  used: number;
  free: number;
}

export interface LayoutRequest {
  fqdn: string;
  /** Whether to put a filesystem on a block device. */
  format: boolean;
  shared: boolean;
  /** These four are the volume's own, and win over the pool's. */
  mnt?: string;
  fs_type?: string;
  mkfs_opt?: string;
  create_opt?: string;
  /** The sections of the Volume at a path. Throws if there is none. */
  template(path: string): Sections;
  consumerValue(keyword: string): string | undefined;
}
