import { createHash } from 'node:crypto';
import { invalid, KedgeError } from '../errors.js';
import { LIMITS, mebibytes } from '../limits.js';

// The outside of a backup file, which can be checked without its passphrase: a line with the format,
// the contents, and the SHA-256 of both.

/** Raise this whenever an older Kedge would misread a backup. */
const BACKUP_FORMAT = 1;
const FIRST_LINE = /^kedge-backup (\d{1,9})\n/;
const DIGEST_BYTES = 32;

const digestOf = (bytes: Buffer): Buffer => createHash('sha256').update(bytes).digest();

export const WRONG_PASSPHRASE = 'that is not the passphrase of this backup';

export const backupTooLarge = (): KedgeError =>
  new KedgeError('exhausted', `the backup is larger than the limit of ${mebibytes(LIMITS.backupBytes)}`);

export function wrap(contents: Buffer): Buffer {
  const covered = Buffer.concat([Buffer.from(`kedge-backup ${BACKUP_FORMAT}\n`), contents]);
  return Buffer.concat([covered, digestOf(covered)]);
}

export function unwrap(file: Buffer): Buffer {
  const [line, format] = FIRST_LINE.exec(file.toString('latin1', 0, 32)) ?? [];
  if (!line) throw invalid('this is not a file that `kedge backup` wrote');
  // Before the checksum, which another format may do differently.
  if (Number(format) !== BACKUP_FORMAT)
    throw invalid(
      `the backup has format ${format}, and this Kedge reads format ${BACKUP_FORMAT}; upgrade Kedge`,
    );
  const covered = file.subarray(0, -DIGEST_BYTES);
  if (!digestOf(covered).equals(file.subarray(-DIGEST_BYTES)))
    throw invalid('the backup is damaged or cut short, as its checksum does not match');
  return covered.subarray(line.length);
}

export function* inPieces(file: Buffer): Generator<Buffer> {
  for (let at = 0; at < file.length; at += LIMITS.messageBytes)
    yield file.subarray(at, at + LIMITS.messageBytes);
}

export async function joinPieces<T>(pieces: AsyncIterable<T>, dataOf: (piece: T) => Buffer): Promise<Buffer> {
  const parts: Buffer[] = [];
  let bytes = 0;
  for await (const piece of pieces) {
    const data = dataOf(piece);
    bytes += data.length;
    if (bytes > LIMITS.backupBytes) throw backupTooLarge();
    parts.push(data);
  }
  return Buffer.concat(parts);
}
