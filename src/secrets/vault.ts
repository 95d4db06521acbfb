import { createCipheriv, createDecipheriv, createHmac, hkdfSync, randomBytes } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { KedgeError } from '../errors.js';
import { replaceFileDurably } from '../host/system/files.js';

const PREFIX = 'aes-256-gcm:';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

/**
 * Encrypts values for the store. A value is bound to its place, so it cannot be moved to another
 * object or key. The nonce is a keyed hash of both, so the same value in the same place always gives
 * the same text: an apply that changes nothing is then seen to change nothing.
 */
export class Vault {
  readonly #key: Buffer;
  readonly #cipherKey: Buffer;
  readonly #nonceKey: Buffer;

  constructor(
    key: Buffer,
    private readonly keyFile: string,
  ) {
    const derive = (use: string): Buffer => Buffer.from(hkdfSync('sha256', key, '', `kedge ${use}`, 32));
    [this.#key, this.#cipherKey, this.#nonceKey] = [key, derive('cipher'), derive('nonce')];
  }

  /** Reads the key, creating it on first use. */
  static async open(keyFile: string): Promise<Vault> {
    if (!existsSync(keyFile)) await replaceFileDurably(keyFile, randomBytes(32));
    return new Vault(readFileSync(keyFile), keyFile);
  }

  /** In base64, for the other nodes of a cluster. */
  exportKey(): string {
    return this.#key.toString('base64');
  }

  /** A key for one purpose, which every node of the cluster comes to alike. */
  keyFor(purpose: string): Buffer {
    return Buffer.from(hkdfSync('sha256', this.#key, '', `kedge key for ${purpose}`, 32));
  }

  seal(text: string, place: string): string {
    const nonce = createHmac('sha256', this.#nonceKey)
      .update(JSON.stringify([place, text]))
      .digest()
      .subarray(0, NONCE_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.#cipherKey, nonce).setAAD(Buffer.from(place));
    return (
      PREFIX +
      Buffer.concat([nonce, cipher.update(text), cipher.final(), cipher.getAuthTag()]).toString('base64')
    );
  }

  unseal(sealed: string, place: string): string {
    const bytes = Buffer.from(sealed.slice(PREFIX.length), 'base64');
    try {
      const decipher = createDecipheriv('aes-256-gcm', this.#cipherKey, bytes.subarray(0, NONCE_BYTES));
      decipher.setAAD(Buffer.from(place)).setAuthTag(bytes.subarray(-TAG_BYTES));
      return Buffer.concat([
        decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES)),
        decipher.final(),
      ]).toString();
    } catch {
      throw new KedgeError(
        'precondition',
        `cannot decrypt ${place}; restore the ${this.keyFile} that it was stored with`,
      );
    }
  }
}
