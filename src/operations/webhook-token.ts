import type { DataSpec } from '../../crds/data.js';
import { valueOfKey } from '../config/language/data.js';
import { formatPath, type ObjectPath } from '../config/language/object-path.js';

/** A webhook's token, or why the Secret at `path` gives none. */
export function tokenIn(secret: DataSpec | undefined, path: ObjectPath): { token?: string; fault?: string } {
  const token = secret && valueOfKey(secret, 'token')?.toString().trim();
  if (token) return { token };
  return { fault: `${formatPath(path)} ${secret ? 'has no value for the key token' : 'does not exist'}` };
}
