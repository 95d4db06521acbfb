import * as z from 'zod/mini';
import { type Definition, definitionKind } from '../../crds/definition.js';
import { isImplied } from '../../crds/dns-backend.js';
import { BUILT_IN, findKind } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { credentialKind } from '../../crds/user.js';
import { CA_KEY, SEAL_KEY } from '../cluster/pki/cluster-keys.js';
import { describeObject } from '../config/language/object-path.js';
import { invalid } from '../errors.js';
import { kindDefinedBy } from '../kinds/defined-kinds.js';
import { opened } from '../secrets/secret-fields.js';
import type { Vault } from '../secrets/vault.js';
import { readAll } from '../store/listing.js';
import { decodeObject, OBJECTS_PREFIX } from '../store/objects.js';
import type { Store } from '../store/store.js';

// What a backup holds. Membership, instances with their claims, the peers' authority and join tokens are
// true of one cluster at one time, so they are never in it.

/** Those that users' clients and files depend on. */
export const BACKED_UP_KEYS = { ca: CA_KEY, seal: SEAL_KEY } as const;
export type KeyName = keyof typeof BACKED_UP_KEYS;
export const KEY_NAMES = Object.keys(BACKED_UP_KEYS) as KeyName[];

export const isKindBackedUp = (kind: Kind): boolean => kind.declarable || kind === credentialKind;

export interface Backup {
  createdAt: string;
  node: string;
  isClustered: boolean;
  revision: number;
  /** Keys and secret values are in the clear, as the store that gets them has a key of its own. */
  keys: Partial<Record<KeyName, string>>;
  objects: KedgeObject[];
}

const safeName = z.string().check(z.regex(/^[A-Za-z0-9][\w.-]{0,126}$/));

export const backupSchema = z.object({
  createdAt: z.string(),
  node: safeName,
  isClustered: z.boolean(),
  revision: z.number(),
  keys: z.object({ ca: z.optional(z.string()), seal: z.optional(z.string()) }),
  objects: z.array(
    z.object({
      kind: z.string(),
      metadata: z.object({
        name: safeName,
        namespace: z.optional(safeName),
        uid: z.string(),
        generation: z.number(),
      }),
      spec: z.record(z.string(), z.unknown()),
    }),
  ),
});

export function isBackedUp(object: KedgeObject): boolean {
  const builtIn = findKind(object.kind);
  return (!builtIn || isKindBackedUp(builtIn)) && !isImplied(object);
}

function kindsDefinedIn(objects: readonly KedgeObject[]): readonly Kind[] {
  const definitions = objects.filter(({ kind }) => kind === definitionKind.name);
  const damaged = definitions.find(
    ({ apiVersion, kind, metadata, spec }) =>
      !definitionKind.schema.safeParse({ apiVersion, kind, metadata: { name: metadata.name }, spec }).success,
  );
  if (damaged) throw invalid(`the backup is damaged: ${describeObject(damaged)} is not valid`);
  return BUILT_IN.with((definitions as Definition[]).map(({ spec }) => kindDefinedBy(spec))).all;
}

/** What `backupSchema` cannot say. */
export function assertRestorable({ objects }: Backup): void {
  const kinds = kindsDefinedIn(objects).filter(isKindBackedUp);
  const seen = new Set<string>();
  for (const object of objects) {
    const kind = kinds.find(({ name }) => name === object.kind);
    if (!kind)
      throw invalid(`the backup has an object of the kind ${object.kind}, which this Kedge cannot restore`);
    const name = describeObject(object);
    if (seen.has(name) || kind.namespaced !== (object.metadata.namespace !== undefined))
      throw invalid(`the backup is damaged: ${name} is misplaced, or in it twice`);
    seen.add(name);
  }
}

export async function takeBackup(
  store: Store,
  vault: Vault,
  origin: Pick<Backup, 'node' | 'isClustered'>,
): Promise<Backup> {
  const { entries, revision } = await readAll(store, '/kedge/');
  const keys = KEY_NAMES.flatMap((name) => {
    const entry = entries.find(({ key }) => key === BACKED_UP_KEYS[name]);
    return entry ? [[name, vault.unseal(entry.value, entry.key)]] : [];
  });
  const objects = entries
    .filter(({ key }) => key.startsWith(OBJECTS_PREFIX))
    .map((entry) => decodeObject(entry))
    .filter((object) => isBackedUp(object) && !object.metadata.deletionTimestamp)
    .map((object) => opened(object, vault));
  const kinds = kindsDefinedIn(objects);
  return {
    createdAt: new Date().toISOString(),
    ...origin,
    revision,
    keys: Object.fromEntries(keys),
    // One that was created just as its definition was deleted could not be restored.
    objects: objects.filter((object) => kinds.some(({ name }) => name === object.kind)),
  };
}
