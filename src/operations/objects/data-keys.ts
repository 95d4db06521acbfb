import { type DataObject, type DataSpec, dataKeys } from '../../../crds/data.js';
import { holdsData, valueOfKey, withKey } from '../../config/language/data.js';
import { describeObject, pathOf } from '../../config/language/object-path.js';
import { invalid, KedgeError } from '../../errors.js';
import type { KeyWrite } from '../../gen/kedge/v1/config_service.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import { opened } from '../../secrets/secret-fields.js';
import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import { objectAt } from '../addressing.js';
import type { ApiContext } from '../context.js';
import { STALE_VERSION } from '../retry.js';
import { type Edited, editObject } from './edit.js';

// The keys of a Config or Secret.

function assertHoldsData(object: DataObject): void {
  if (!holdsData(pathOf(object).kind))
    throw invalid(`${describeObject(object)} has no keys; only a cfg or a sec does`);
}

function noSuchKey(object: DataObject, key: string): KedgeError {
  return new KedgeError(
    'not-found',
    `${describeObject(object)} has no key ${quoted(key)}${didYouMean(key, dataKeys(object.spec))}`,
  );
}

function written(
  object: DataObject,
  spec: DataSpec,
  { key, value, onlyIfAbsent, onlyIfValue }: KeyWrite,
): DataSpec {
  const old = valueOfKey(spec, key);
  if (old && onlyIfAbsent)
    throw new KedgeError(
      'already-exists',
      `${describeObject(object)} has the key ${quoted(key)} already; use change`,
    );
  if (!old && !value) throw noSuchKey(object, key);
  if (onlyIfValue && !old?.equals(onlyIfValue)) {
    throw new KedgeError('conflict', `the key ${quoted(key)} has been changed meanwhile`, {
      cause: STALE_VERSION,
    });
  }
  return withKey(spec, key, value);
}

export async function readKey(api: ApiContext, ref: ObjectRef | undefined, key: string): Promise<Buffer> {
  const object = opened(await objectAt<DataObject>(api, ref), api.vault);
  assertHoldsData(object);
  const isSecret = object.kind === 'Secret';
  if (isSecret) api.caller.require('admin', object.metadata.namespace, 'reading a secret', object.kind);
  const value = valueOfKey(object.spec, key);
  if (!value) throw noSuchKey(object, key);
  if (isSecret)
    api.events.record(
      object,
      { type: 'Normal', reason: 'Decoded', message: `The key ${key} was read.` },
      api.caller.name,
    );
  return value;
}

export function writeKeys(
  api: ApiContext,
  ref: ObjectRef | undefined,
  writes: readonly KeyWrite[],
  signal: AbortSignal,
): Promise<Edited> {
  const change = (object: DataObject): DataObject => {
    assertHoldsData(object);
    return { ...object, spec: writes.reduce((spec, write) => written(object, spec, write), object.spec) };
  };
  return editObject(api, ref, change, signal);
}
