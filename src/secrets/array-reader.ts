import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { valueOfKey } from '../config/language/data.js';
import type { KeywordTexts } from '../config/language/keyword.js';
import { formatPath, parsePath } from '../config/language/object-path.js';
import type { Reader } from '../runtime/controller.js';
import type { EvalContextReader } from '../runtime/eval-context-reader.js';
import { isEmpty } from '../util/records.js';
import { readData } from './data-reader.js';
import { opened } from './secret-fields.js';
import type { Vault } from './vault.js';

/** The keywords of `[array#NAME]`. Its `password` is the text itself, or the path of a Secret with such a key. */
export function readArray(
  reader: Reader,
  vault: Vault,
  evalContexts: EvalContextReader,
  name: string,
): KeywordTexts {
  const inTheClear: Reader = {
    get<T extends KedgeObject>(kind: Kind<T>, key: string) {
      const object = reader.get(kind, key);
      return object && opened(object, vault);
    },
    list: (kind) => reader.list(kind).map((object) => opened(object, vault)),
  };
  const texts = evalContexts.readOnce(inTheClear).section(`array#${name}`);
  if (isEmpty(texts)) throw new Error(`there is no section array#${name} in the Cluster or the Node`);
  if (!/^([a-z0-9.-]+\/)?sec\/[a-z0-9.-]+$/.test(texts.password ?? '')) return texts;
  const path = parsePath(texts.password ?? '');
  const password = valueOfKey(readData(reader, vault, path) ?? {}, 'password');
  if (!password)
    throw new Error(`array#${name} needs the key password of ${formatPath(path)}, which does not exist`);
  return { ...texts, password: password.toString() };
}
