import { arrayKeywords } from '../../config/keywords/array.js';
import { type KeywordTexts, parseKeywords, type Values } from '../../config/language/keyword.js';
import { messageOf } from '../../errors.js';
import { Scsi } from '../../host/storage/scsi.js';
import type { PoolUsage, PoolView } from '../pool-driver.js';
import type { ArrayContext, StorageArray } from './array.js';

function settingsOf(name: string, texts: KeywordTexts): Values<typeof arrayKeywords> {
  try {
    return parseKeywords(arrayKeywords, texts.type === 'symmetrix' ? { name, ...texts } : texts);
  } catch (error) {
    throw new Error(`array#${name}.${messageOf(error)}`);
  }
}

/** The implementations are loaded on first use, as most daemons and all commands do without them. */
export async function openArray(
  name: string,
  texts: KeywordTexts,
  context: ArrayContext,
): Promise<StorageArray> {
  const settings = settingsOf(name, texts);
  const label = `array#${name}`;
  const need = (keyword: 'api' | 'username' | 'password' | 'name'): string => {
    const value = settings[keyword];
    if (!value) throw new Error(`${label} needs ${keyword}`);
    return value;
  };
  if (settings.type === 'symmetrix') {
    const { Symmetrix } = await import('./symmetrix.js');
    return new Symmetrix({ ...settings, label, sid: need('name') }, context);
  }
  const { TrueNas } = await import('./truenas.js');
  const login = { api: need('api'), username: need('username'), password: need('password') };
  if (settings.auth === 'api_key') {
    if (!login.api.startsWith('https:'))
      throw new Error(
        `${label} needs an https address in api, as TrueNAS revokes a key that is sent without TLS`,
      );
    // A key from a file ends in a newline.
    login.password = login.password.trim();
  }
  return new TrueNas({ ...settings, ...login, label }, context);
}

/** For a pool that serves arrays of the given types. */
export async function usageOfArray(
  { array, host, signal }: Pick<PoolView, 'array' | 'host' | 'signal'>,
  { name, diskgroup, types }: { name: string; diskgroup: string; types: readonly string[] },
): Promise<PoolUsage> {
  const texts = array(name);
  if (!types.includes(texts.type ?? '')) throw new Error(`array#${name} is not of type ${types[0]}`);
  const context = { processes: host.processes, scsi: new Scsi(), signal };
  return (await openArray(name, texts, context)).usage(diskgroup);
}
