import { createHash, createPrivateKey, X509Certificate } from 'node:crypto';
import { valueOfKey } from '../../config/language/data.js';
import type { Resource } from '../driver.js';
import type { CertificateSource } from './keywords.js';

/** What a Secret holds, not yet checked. */
export interface Certificate {
  source: CertificateSource;
  chain: Buffer;
  key: Buffer;
  /** Named after its content, so a new one never takes the place of one that is in use. */
  file: string;
}

export function readCertificate(source: CertificateSource, data: Resource['data']): Certificate {
  const spec = data('sec', source.secret);
  if (!spec) throw new Error(`sec/${source.secret} does not exist in this namespace`);
  const read = (name: string): Buffer => {
    const value = valueOfKey(spec, name);
    if (!value) throw new Error(`sec/${source.secret} has no key ${name}`);
    return value;
  };
  const [chain, key] = [read(source.chain), read(source.key)];
  const file = `${createHash('sha256').update(chain).update(key).digest('hex').slice(0, 24)}.pem`;
  return { source, chain, key, file };
}

function parsed<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}

/** The file for HAProxy. It is written anew from what was parsed, so nothing else in the Secret gets there. */
export function bundleOf({ source, chain, key }: Certificate): { pem: string; expiresAt: number } {
  const place = (name: string): string => `the key ${name} of sec/${source.secret}`;
  const blocks = chain.toString('latin1').split(/(?=-----BEGIN CERTIFICATE-----)/);
  const certificates = parsed(() =>
    blocks.filter((block) => block.startsWith('-----BEGIN CERT')).map((block) => new X509Certificate(block)),
  );
  const leaf = certificates?.[0];
  if (!leaf) throw new Error(`${place(source.chain)} is not a chain of certificates in PEM`);
  const privateKey = parsed(() => createPrivateKey(key));
  if (!privateKey) throw new Error(`${place(source.key)} is not a private key in PEM without a passphrase`);
  if (!leaf.checkPrivateKey(privateKey))
    throw new Error(
      `${place(source.key)} is not the private key of the first certificate in ${source.chain}`,
    );
  const pem = [...certificates, privateKey.export({ type: 'pkcs8', format: 'pem' })].join('');
  return { pem, expiresAt: Date.parse(leaf.validTo) };
}
