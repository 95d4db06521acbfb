import { closeSync, existsSync, fsyncSync, openSync, readdirSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { KedgeError } from '../../errors.js';

// A write is acknowledged once a majority has it on disk, but a member learns only later that it was
// committed, and later still notes that. `etcd --force-new-cluster` drops all that the member has not
// noted, and so can drop acknowledged writes. This marks its whole log as committed first.
//
// The log is a row of frames: a length of eight bytes, and a protobuf record padded to eight. Each record
// has a CRC-32C of its data that goes on from the record before it.

const RECORD = { type: 1, crc: 2, data: 3 };
const TYPES = { entry: 2n, state: 3n, carriedCrc: 4n };
const ENTRY_INDEX = 3;
const STATE_COMMIT = 3;
const ALIGNMENT = 8;
const HAS_PADDING = 0x80;

const CRC_TABLE = Uint32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >>> 1) ^ 0x82f63b78 : crc >>> 1;
  return crc;
});

function crc32c(previous: number, data: Uint8Array): number {
  let crc = ~previous;
  for (const byte of data) crc = (CRC_TABLE[(crc ^ byte) & 0xff] as number) ^ (crc >>> 8);
  return ~crc >>> 0;
}

/** A protobuf message of numbers and bytes, by field. */
type Fields = Map<number, bigint | Uint8Array>;

function decode(bytes: Uint8Array): Fields {
  const fields: Fields = new Map();
  for (const reader = new BinaryReader(bytes); reader.pos < reader.len; ) {
    const [field, type] = reader.tag();
    fields.set(field, type === WireType.Varint ? BigInt(reader.uint64()) : reader.bytes());
  }
  return fields;
}

function encode(fields: Fields): Uint8Array {
  const writer = new BinaryWriter();
  for (const [field, value] of fields) {
    if (typeof value === 'bigint') writer.tag(field, WireType.Varint).uint64(value);
    else writer.tag(field, WireType.LengthDelimited).bytes(value);
  }
  return writer.finish();
}

function frameOf(record: Uint8Array): Buffer {
  const padding = -record.length & (ALIGNMENT - 1);
  const frame = Buffer.alloc(ALIGNMENT + record.length + padding);
  frame.writeUInt32LE(record.length);
  frame.writeUInt8(padding && HAS_PADDING | padding, ALIGNMENT - 1);
  frame.set(record, ALIGNMENT);
  return frame;
}

interface Segment {
  /** Where its last whole record ends, and the checksum there. */
  end: number;
  crc: number;
  /** The length of a record after that, which a killed etcd wrote only in part. */
  tornBytes: number;
  lastIndex?: bigint;
  state?: Fields;
}

function takeRecord(segment: Segment, bytes: Uint8Array): void {
  const record = decode(bytes);
  const type = record.get(RECORD.type);
  const data = (record.get(RECORD.data) as Uint8Array | undefined) ?? new Uint8Array();
  const crc = Number(record.get(RECORD.crc));
  if (type !== TYPES.carriedCrc && crc !== crc32c(segment.crc, data)) throw new Error('a wrong checksum');
  segment.crc = crc;
  // A later entry replaces those from its index on, so the last one counts and not the highest.
  if (type === TYPES.entry) segment.lastIndex = decode(data).get(ENTRY_INDEX) as bigint;
  if (type === TYPES.state) segment.state = decode(data);
}

function readSegment(file: string, bytes: Buffer): Segment {
  const segment: Segment = { end: 0, crc: 0, tornBytes: 0 };
  while (segment.end + ALIGNMENT <= bytes.length && bytes.readUInt32LE(segment.end) > 0) {
    const [start, length] = [segment.end + ALIGNMENT, bytes.readUInt32LE(segment.end)];
    const next = start + Math.ceil(length / ALIGNMENT) * ALIGNMENT;
    try {
      takeRecord(segment, bytes.subarray(start, start + length));
    } catch {
      if (bytes.subarray(next).every((byte) => byte === 0))
        return { ...segment, tornBytes: Math.min(next, bytes.length) - segment.end };
      throw new KedgeError('precondition', `etcd's log ${file} is damaged at byte ${segment.end}`);
    }
    segment.end = next;
  }
  return segment;
}

export interface MemberLog {
  /** Its newest file, and that file's bytes up to the end of what etcd has written. */
  file: string;
  written: Buffer;
  segment: Segment;
  state: Fields;
  lastIndex: bigint;
}

/** Reads the log of a stopped member, and throws if `commitWholeLog` could not work on it. */
export function readMemberLog(dataFolder: string): MemberLog {
  const folder = join(dataFolder, 'member', 'wal');
  const [file, previous] = (existsSync(folder) ? readdirSync(folder) : [])
    .filter((name) => name.endsWith('.wal'))
    .sort()
    .reverse()
    .map((name) => join(folder, name));
  if (!file) throw new KedgeError('precondition', `etcd has no log in ${folder}`);
  const bytes = readFileSync(file);
  const segment = readSegment(file, bytes);
  const { state } = segment;
  const lastIndex =
    segment.lastIndex ?? (previous ? readSegment(previous, readFileSync(previous)).lastIndex : undefined);
  if (typeof state?.get(STATE_COMMIT) !== 'bigint' || typeof lastIndex !== 'bigint')
    throw new KedgeError('precondition', `etcd's log ${file} is not in the format that Kedge knows`);
  return { file, written: bytes.subarray(0, segment.end + segment.tornBytes), segment, state, lastIndex };
}

/** Marks all that a stopped member has logged as committed. Returns how many entries were not. */
export function commitWholeLog(dataFolder: string): number {
  const { file, segment, state, lastIndex } = readMemberLog(dataFolder);
  const { end, crc, tornBytes } = segment;
  const uncommitted = Number(lastIndex - (state.get(STATE_COMMIT) as bigint));
  if (uncommitted <= 0) return 0;
  const data = encode(state.set(STATE_COMMIT, lastIndex));
  const record: Fields = new Map();
  record
    .set(RECORD.type, TYPES.state)
    .set(RECORD.crc, BigInt(crc32c(crc, data)))
    .set(RECORD.data, data);
  const tail = Buffer.concat([frameOf(encode(record)), Buffer.alloc(tornBytes)]);
  const descriptor = openSync(file, 'r+');
  try {
    writeSync(descriptor, tail, 0, tail.length, end);
    fsyncSync(descriptor);
  } finally {
    closeSync(descriptor);
  }
  return uncommitted;
}
