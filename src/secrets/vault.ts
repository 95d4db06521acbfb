import { createCipheriv, createDecipheriv, createHmac, hkdfSync } from 'node:crypto';
import { KedgeError } from '../errors.js';
import { getOrAdd } from '../util/records.js';
import { type Keyring, keyringOf, loginKeysOf, readKeyring, rootKeyOf } from './keyring.js';

export const SEALED_PREFIX = 'aes-256-gcm:';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

const derive = (key: string, use: string): Buffer =>
  Buffer.from(hkdfSync('sha256', Buffer.from(key, 'base64'), '', `kedge ${use}`, 32));

/** What one key does. */
class Cipher {
  readonly #cipherKey: Buffer;
  readonly #nonceKey: Buffer;

  constructor(key: string) {
    [this.#cipherKey, this.#nonceKey] = [derive(key, 'cipher'), derive(key, 'nonce')];
  }

  seal(text: string, place: string): string {
    const nonce = createHmac('sha256', this.#nonceKey)
      .update(JSON.stringify([place, text]))
      .digest()
      .subarray(0, NONCE_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.#cipherKey, nonce).setAAD(Buffer.from(place));
    return (
      SEALED_PREFIX +
      Buffer.concat([nonce, cipher.update(text), cipher.final(), cipher.getAuthTag()]).toString('base64')
    );
  }

  unseal(sealed: string, place: string): string | undefined {
    const bytes = Buffer.from(sealed.slice(SEALED_PREFIX.length), 'base64');
    try {
      const decipher = createDecipheriv('aes-256-gcm', this.#cipherKey, bytes.subarray(0, NONCE_BYTES));
      decipher.setAAD(Buffer.from(place)).setAuthTag(bytes.subarray(-TAG_BYTES));
      return Buffer.concat([
        decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES)),
        decipher.final(),
      ]).toString();
    } catch {
      return undefined;
    }
  }
}

/**
 * Encrypts values for the store. A value is bound to its place, so it cannot be moved to another
 * object or key. The nonce is a keyed hash of both, so the same value in the same place always gives
 * the same text: an apply that changes nothing is then seen to change nothing.
 */
export class Vault {
  #keyring: Keyring;
  /** Of every key that this process has had, as a slow call may still hold a value from before a rotation. */
  readonly #ciphers = new Map<string, Cipher>();
  readonly #root: Cipher;

  constructor(
    keyring: Keyring,
    private readonly keyFile: string,
  ) {
    this.#keyring = keyring;
    this.#root = new Cipher(rootKeyOf(keyring));
    this.use(keyring);
  }

  /** Reads the key, creating it on first use. */
  static async open(keyFile: string): Promise<Vault> {
    return new Vault(await readKeyring(keyFile), keyFile);
  }

  get keyring(): Keyring {
    return this.#keyring;
  }

  /** Takes on a keyring that has been saved. */
  use(keyring: Keyring): void {
    this.#keyring = keyringOf(keyring);
    for (const key of [keyring.secretsKey, keyring.spareKey]) if (key) this.#cipherOf(key);
  }

  /** A key for one purpose, which every node of the cluster comes to alike. No rotation changes it. */
  keyFor(purpose: string): Buffer {
    return derive(rootKeyOf(this.#keyring), `key for ${purpose}`);
  }

  /** The same, but these change with the peers' CA. The first is to be used, and all are to be accepted. */
  loginKeysFor(purpose: string): Buffer[] {
    return loginKeysOf(this.#keyring).map((key) => derive(key, `key for ${purpose}`));
  }

  seal(text: string, place: string): string {
    return this.#cipherOf(this.#keyring.secretsKey).seal(text, place);
  }

  unseal(sealed: string, place: string): string {
    const text = this.tryUnseal(sealed, place);
    if (text !== undefined) return text;
    throw new KedgeError(
      'precondition',
      `cannot decrypt ${place}; restore the ${this.keyFile} that it was stored with`,
    );
  }

  tryUnseal(sealed: string, place: string): string | undefined {
    for (const cipher of this.#ciphers.values()) {
      const text = cipher.unseal(sealed, place);
      if (text !== undefined) return text;
    }
    return undefined;
  }

  /** The value under the present key. One that no key opens stays as it is. */
  reseal(sealed: string, place: string): string {
    const text = this.tryUnseal(sealed, place);
    return text === undefined ? sealed : this.seal(text, place);
  }

  /** A text that changes with the value and with no rotation. The root key opens it, so store only its digest. */
  fingerprint(sealed: string, place: string): string {
    const text = this.tryUnseal(sealed, place);
    return text === undefined ? sealed : this.#root.seal(text, place);
  }

  #cipherOf(key: string): Cipher {
    return getOrAdd(this.#ciphers, key, () => new Cipher(key));
  }
}
