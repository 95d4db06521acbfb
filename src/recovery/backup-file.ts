import { createCipheriv, createDecipheriv, randomBytes, scrypt } from 'node:crypto';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import * as z from 'zod/mini';
import { hasCode, invalid } from '../errors.js';
import { LIMITS } from '../limits.js';
import { STORE_FORMAT } from '../store/format.js';
import { VERSION } from '../version.js';
import { backupTooLarge, unwrap, WRONG_PASSPHRASE, wrap } from '../wire/backup-envelope.js';
import { type Backup, backupSchema } from './backup.js';

// The inside of a backup file: a header of one line of JSON, then the backup as gzipped JSON. With a
// passphrase, that is encrypted by AES-256-GCM under a key from scrypt.

const SCRYPT = { N: 2 ** 16, r: 8, p: 1, maxmem: 2 ** 27 };
const KEY_BYTES = 32;
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

const headerSchema = z.object({ storeFormat: z.number(), salt: z.optional(z.string()) });

/** The salt is new for each file, so the nonce can come from it too. */
function cipherParts(passphrase: string, salt: string): Promise<[key: Buffer, nonce: Buffer]> {
  return new Promise((resolve, reject) =>
    scrypt(passphrase.normalize(), salt, KEY_BYTES + NONCE_BYTES, SCRYPT, (error, material) =>
      error ? reject(error) : resolve([material.subarray(0, KEY_BYTES), material.subarray(KEY_BYTES)]),
    ),
  );
}

function parsed<T>(schema: z.ZodMiniType<T>, json: Buffer): T {
  let value: unknown;
  try {
    value = JSON.parse(json.toString());
  } catch {
    // Not with the parser's message, which quotes the text.
    throw invalid('the backup is damaged: it does not hold JSON');
  }
  const [issue] = schema.safeParse(value).error?.issues ?? [];
  if (issue) throw invalid(`the backup is damaged: ${issue.path.join('.') || 'it'} is not valid`);
  return value as T;
}

export async function encodeBackup(backup: Backup, passphrase: string): Promise<Buffer> {
  const salt = passphrase ? randomBytes(16).toString('base64') : undefined;
  const header = Buffer.from(`${JSON.stringify({ storeFormat: STORE_FORMAT, kedge: VERSION, salt })}\n`);
  const json = Buffer.from(JSON.stringify(backup));
  if (json.length > LIMITS.backupBytes) throw backupTooLarge();
  const body = await promisify(gzip)(json);
  if (!salt) return wrap(Buffer.concat([header, body]));
  const cipher = createCipheriv('aes-256-gcm', ...(await cipherParts(passphrase, salt))).setAAD(header);
  return wrap(Buffer.concat([header, cipher.update(body), cipher.final(), cipher.getAuthTag()]));
}

async function decrypted(body: Buffer, header: Buffer, salt: string, passphrase: string): Promise<Buffer> {
  if (!passphrase) throw invalid('the backup is encrypted; give its passphrase with --passphrase-file');
  const parts = await cipherParts(passphrase, salt);
  try {
    const decipher = createDecipheriv('aes-256-gcm', ...parts, { authTagLength: TAG_BYTES });
    decipher.setAAD(header).setAuthTag(body.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(body.subarray(0, -TAG_BYTES)), decipher.final()]);
  } catch {
    throw invalid(WRONG_PASSPHRASE);
  }
}

export async function decodeBackup(file: Buffer, passphrase: string): Promise<Backup> {
  const contents = unwrap(file);
  const header = contents.subarray(0, contents.indexOf('\n') + 1);
  const { storeFormat, salt } = parsed(headerSchema, header);
  if (storeFormat !== STORE_FORMAT)
    throw invalid(
      `the backup is of a store of format ${storeFormat}, and this Kedge reads format ${STORE_FORMAT}; upgrade Kedge`,
    );
  // Whoever gives a passphrase counts on it to vouch for the file.
  if (passphrase && !salt) throw invalid('the backup is not encrypted, so it takes no passphrase');
  const body = contents.subarray(header.length);
  const zipped = salt ? await decrypted(body, header, salt, passphrase) : body;
  const json = await promisify(gunzip)(zipped, { maxOutputLength: LIMITS.backupBytes }).catch(
    (error: unknown) => {
      throw hasCode(error, 'ERR_BUFFER_TOO_LARGE')
        ? backupTooLarge()
        : invalid('the backup is damaged: it does not unpack');
    },
  );
  return parsed(backupSchema, json) as Backup;
}
