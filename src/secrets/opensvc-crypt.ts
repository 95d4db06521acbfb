import { createDecipheriv } from 'node:crypto';
import { inflateSync } from 'node:zlib';
import { LIMITS } from '../limits.js';

/** OpenSVC 2 encodes text as JSON before it encrypts. */
function unwrapText(plain: Buffer): Buffer {
  try {
    const value: unknown = JSON.parse(plain.toString());
    return typeof value === 'string' ? Buffer.from(value) : plain;
  } catch {
    return plain;
  }
}

/** Reads what follows `crypt:` in an OpenSVC file. Gives nothing if the secret does not fit. */
export function decryptOpenSvc(value: string, clusterSecret: string): Buffer | undefined {
  try {
    const { iv, data }: Record<string, string> = JSON.parse(
      Buffer.from(value, 'base64').toString().replace(/\0+$/, ''),
    );
    const key = Buffer.from(clusterSecret);
    const decipher = createDecipheriv(`aes-${key.length * 8}-cbc`, key, Buffer.from(iv ?? '', 'base64'));
    const packed = Buffer.concat([decipher.update(Buffer.from(data ?? '', 'base64')), decipher.final()]);
    return unwrapText(inflateSync(packed, { maxOutputLength: LIMITS.objectBytes }));
  } catch {
    return undefined;
  }
}
