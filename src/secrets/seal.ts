import {
  createCipheriv,
  createDecipheriv,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
  hkdfSync,
  type KeyObject,
} from 'node:crypto';
import { type Manifest, ROOT_NAMESPACE } from '../../crds/meta.js';
import { invalid } from '../errors.js';

// Values that anyone can encrypt and only the cluster can read, for committing to Git: X25519 with a
// fresh key for each value, HKDF-SHA-256 and AES-256-GCM.

const PREFIX = 'v1:';
/** An X25519 public key in DER. */
const SENDER_BYTES = 44;
const TAG_BYTES = 16;

export function newSealKey(): string {
  return generateKeyPairSync('x25519').privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
}

/** A cluster's keys are one text, the newest first. The older ones stay, for what has been sealed with them. */
export const withNewSealKey = (keys: string): string => newSealKey() + keys;

const eachKey = (keys: string): string[] => keys.split(/(?=-----BEGIN)/);

export function publicSealKey(keys: string): string {
  return createPublicKey(eachKey(keys)[0] ?? '')
    .export({ type: 'spki', format: 'pem' })
    .toString();
}

/** A value opens only under its own namespace, name and key, so it cannot be copied to where another reads it. */
export function sealedPlace({ metadata }: Pick<Manifest, 'metadata'>, key: string): string {
  return `${metadata.namespace ?? ROOT_NAMESPACE}/${metadata.name}/${key}`;
}

function cipherParts(
  privateKey: KeyObject,
  publicKey: KeyObject,
  sender: Buffer,
): [key: Buffer, nonce: Buffer] {
  const material = Buffer.from(
    hkdfSync('sha256', diffieHellman({ privateKey, publicKey }), sender, 'kedge seal v1', 44),
  );
  return [material.subarray(0, 32), material.subarray(32)];
}

export function seal(value: Buffer, place: string, clusterKey: string): string {
  let recipient: KeyObject | undefined;
  try {
    recipient = createPublicKey(clusterKey);
  } catch {
    // Refused below.
  }
  if (recipient?.asymmetricKeyType !== 'x25519')
    throw invalid('this is not a key that `kedge seal --print-key` gave');
  const { privateKey, publicKey } = generateKeyPairSync('x25519');
  const sender = publicKey.export({ type: 'spki', format: 'der' });
  const cipher = createCipheriv('aes-256-gcm', ...cipherParts(privateKey, recipient, sender)).setAAD(
    Buffer.from(place),
  );
  return (
    PREFIX +
    Buffer.concat([sender, cipher.update(value), cipher.final(), cipher.getAuthTag()]).toString('base64')
  );
}

/** Gives nothing if the text was sealed for another cluster or place, or has been changed. */
export function unseal(text: string, place: string, keys: string): Buffer | undefined {
  return eachKey(keys).reduce<Buffer | undefined>(
    (value, key) => value ?? unsealWith(text, place, key),
    undefined,
  );
}

function unsealWith(text: string, place: string, clusterKey: string): Buffer | undefined {
  try {
    const bytes = Buffer.from(text.slice(PREFIX.length), 'base64');
    const sender = bytes.subarray(0, SENDER_BYTES);
    const parts = cipherParts(
      createPrivateKey(clusterKey),
      createPublicKey({ key: sender, type: 'spki', format: 'der' }),
      sender,
    );
    const decipher = createDecipheriv('aes-256-gcm', ...parts, { authTagLength: TAG_BYTES });
    decipher.setAAD(Buffer.from(place)).setAuthTag(bytes.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(bytes.subarray(SENDER_BYTES, -TAG_BYTES)), decipher.final()]);
  } catch {
    return undefined;
  }
}
