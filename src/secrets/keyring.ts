import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { replaceFileDurably } from '../host/system/files.js';

/** The keys of a vault, in base64. Only the first is there until the first rotation. */
export interface Keyring {
  /** Seals and unseals. */
  secretsKey: string;
  /** Only unseals. During a rotation it is the coming key, and then the last. */
  spareKey?: string;
  /** The first key that there was. It seals nothing any more, and is kept for what is derived from it. */
  rootKey?: string;
  /** Take the root key's place for the logins of replicas, and change with the peers' CA. The first is in use. */
  loginKeys?: string[];
}

const KEY_BYTES = 32;

export const newSecretsKey = (): string => randomBytes(KEY_BYTES).toString('base64');

export const keyringOf = ({ secretsKey, spareKey, rootKey, loginKeys }: Keyring): Keyring => ({
  secretsKey,
  spareKey,
  rootKey,
  loginKeys,
});

export const rootKeyOf = ({ rootKey, secretsKey }: Keyring): string => rootKey ?? secretsKey;
export const loginKeysOf = (keyring: Keyring): string[] => keyring.loginKeys ?? [rootKeyOf(keyring)];
export const hasBeenRotated = ({ rootKey, loginKeys }: Keyring): boolean => Boolean(rootKey ?? loginKeys);

/** A lone node's file has the bare key until the first rotation, and JSON from then on. */
export const writeKeyring = (file: string, keyring: Keyring): Promise<void> =>
  replaceFileDurably(
    file,
    hasBeenRotated(keyring) ? JSON.stringify(keyringOf(keyring)) : Buffer.from(keyring.secretsKey, 'base64'),
  );

/** Creates the file on first use. */
export async function readKeyring(file: string): Promise<Keyring> {
  if (!existsSync(file)) await writeKeyring(file, { secretsKey: newSecretsKey() });
  const bytes = readFileSync(file);
  const text = bytes.toString();
  return text.startsWith('{"secretsKey":') ? JSON.parse(text) : { secretsKey: bytes.toString('base64') };
}
