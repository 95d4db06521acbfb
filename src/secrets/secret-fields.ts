import { DATA_FIELDS, type DataSpec, REDACTED } from '../../crds/data.js';
import type { Manifest } from '../../crds/meta.js';
import { withKey } from '../config/language/data.js';
import { describeObject } from '../config/language/object-path.js';
import { invalid } from '../errors.js';
import { getOrAdd, isRecord, mapValues, own } from '../util/records.js';
import type { Vault } from './vault.js';

// Which values of an object are secret, and their three forms: open, sealed and redacted.

export const KINDS_WITH_SECRETS = ['Secret', 'Cluster', 'Node'];
const SECRET_SETTING = /^(secret|password)(@|$)/;

/** `place` names a value for good: sealed values are bound to it, so it must never change. */
function mapSecrets<T extends Manifest>(
  object: T,
  transform: (value: string, place: string, path: string[]) => string,
): T {
  if (!KINDS_WITH_SECRETS.includes(object.kind)) return object;
  const isSecret = object.kind === 'Secret';
  const visit = (value: unknown, path: string[]): unknown => {
    if (isRecord(value)) return mapValues(value, (child, key) => visit(child, [...path, key]));
    const [field = '', ...rest] = path;
    const counts = isSecret
      ? DATA_FIELDS.some((name) => name === field)
      : field !== 'env' && SECRET_SETTING.test(path.at(-1) ?? '');
    const { namespace = '', name } = object.metadata;
    return counts
      ? transform(
          String(value),
          `${object.kind} ${namespace}/${name} ${(isSecret ? rest : path).join('.')}`,
          path,
        )
      : value;
  };
  return { ...object, spec: visit(object.spec, []) };
}

function sealedValues(object: Manifest | undefined): Map<string, string> {
  const values = new Map<string, string>();
  if (object) mapSecrets(object, (value, place) => values.set(place, value).get(place) ?? value);
  return values;
}

/** The way from the object's top to each of its secret values. */
export function secretPaths(object: Manifest): string[][] {
  const paths: string[][] = [];
  mapSecrets(object, (value, _, path) => {
    paths.push(['spec', ...path]);
    return value;
  });
  return paths;
}

/** A redacted value says nothing of whether it is binary, so it goes back to the field that it came from. */
function inStoredFields<T extends Manifest>(manifest: T, previous: Manifest | undefined): T {
  if (manifest.kind !== 'Secret' || !previous) return manifest;
  let spec: DataSpec = manifest.spec;
  for (const [key, value] of Object.entries({ ...spec.data, ...spec.binaryData })) {
    if (value !== REDACTED) continue;
    const field = own((previous.spec as DataSpec).binaryData, key) === undefined ? 'data' : 'binaryData';
    const rest = withKey(spec, key, undefined);
    spec = { ...rest, [field]: { ...rest[field], [key]: REDACTED } };
  }
  return { ...manifest, spec };
}

/** A value that is stored already keeps its text, or a rotation that is under way would make it look changed. */
function sealedLike(stored: string | undefined, value: string, place: string, vault: Vault): string {
  return stored !== undefined && vault.tryUnseal(stored, place) === value ? stored : vault.seal(value, place);
}

/** For the store. A value that is still redacted keeps what `previous` holds. */
export function sealed<T extends Manifest>(manifest: T, previous: Manifest | undefined, vault: Vault): T {
  const stored = sealedValues(previous);
  return mapSecrets(inStoredFields(manifest, previous), (value, place) => {
    const text = value === REDACTED ? stored.get(place) : sealedLike(stored.get(place), value, place, vault);
    if (text !== undefined) return text;
    throw invalid(
      `${describeObject(manifest)} has ${REDACTED} for ${place.split(' ').at(-1)}, which is not stored; give its value`,
    );
  });
}

export function opened<T extends Manifest>(object: T, vault: Vault): T {
  return mapSecrets(object, (value, place) => vault.unseal(value, place));
}

/** The reverse of `opened`, which takes every value as it is. */
export function resealed<T extends Manifest>(object: T, previous: Manifest | undefined, vault: Vault): T {
  const stored = sealedValues(previous);
  return mapSecrets(object, (value, place) => sealedLike(stored.get(place), value, place, vault));
}

export function underPresentKey<T extends Manifest>(object: T, vault: Vault): T {
  return mapSecrets(object, (value, place) => vault.reseal(value, place));
}

const fingerprints = new WeakMap<Manifest, Manifest>();

/** For digests that a rotation must not change. It is the same object for as long as the stored one is. */
export function fingerprinted<T extends Manifest>(object: T | undefined, vault: Vault): T | undefined {
  if (!object || !vault.keyring.rootKey) return object;
  const convert = (): T => mapSecrets(object, (value, place) => vault.fingerprint(value, place));
  return getOrAdd(fingerprints, object, convert) as T;
}

/** For whatever leaves the daemon. Given `previous`, it also says which values differ, for a diff. */
export function redacted<T extends Manifest>(object: T, previous?: Manifest): T {
  const stored = sealedValues(previous);
  return mapSecrets(object, (value, place) =>
    (stored.get(place) ?? value) === value ? REDACTED : `${REDACTED} (changed)`,
  );
}
