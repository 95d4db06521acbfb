import type { DataSpec } from '../../../crds/data.js';
import type { DataUse, KeywordTexts } from '../../../src/config/language/keyword.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { Resource } from '../../../src/drivers/driver.js';
import type { Observation } from '../../../src/drivers/observation.js';
import type { VolumeAccess } from '../../../src/drivers/volume-access.js';
import type { EventNote } from '../../../src/runtime/controller.js';

/** The little that an instance needs of the store. */
export interface StoreLink {
  /** False while the instance is only what the last daemon kept. */
  isStoreRead: boolean;
  /** The same on every node, and for this object alone. */
  objectKey(): Buffer;
  loginKeys(): Buffer[];
  readData(path: ObjectPath): DataSpec | undefined;
  /** By path, a digest of the keys that are used of each Config and Secret. */
  digestsOf(uses: readonly DataUse[]): Record<string, string>;
  /** The `resourceVersion` of a Config or Secret, or 0 if there is none. */
  versionOf(use: DataUse): number;
  readArray(name: string): KeywordTexts;
  volumesFor(rid: string): VolumeAccess;
  resolver: Resource['resolver'];
  volumes: {
    observe(path: ObjectPath): Observation | undefined;
    noteCopy(path: ObjectPath, node: string, stoppedWriter: string | undefined): Promise<void>;
  };
  isInDns(rid: string, address: string): boolean;
  /** Whether its hard affinity is with a service that has an address, or that is not known. */
  followsAddress(): boolean;
  network: Resource['network'];
  record(note: EventNote): void;
}
