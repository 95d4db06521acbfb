import { configKind, type DataSpec, secretKind } from '../../crds/data.js';
import type { ObjectPath } from '../config/language/object-path.js';
import type { Reader } from '../runtime/controller.js';
import { objectKey } from '../store/objects.js';
import { opened } from './secret-fields.js';
import type { Vault } from './vault.js';

export const DATA_KINDS = [configKind, secretKind];

/** The values of a Config or Secret, if it exists. */
export function readData(reader: Reader, vault: Vault, path: ObjectPath): DataSpec | undefined {
  const object = reader.get(path.kind === 'sec' ? secretKind : configKind, objectKey(path));
  return object && opened(object, vault).spec;
}
