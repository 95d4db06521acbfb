import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FrameReader, frameWriter } from '../../src/cluster/peers/sync-frames.js';

/** As text, with neighbouring pieces of data joined. */
const flatten = (frames) =>
  frames.map(({ note, data }) => data?.toString('hex') ?? `<${note ?? ''}>`).join('');

test('frames arrive as they were sent, wherever the bytes are cut', async () => {
  const frame = fc.oneof(
    fc.string({ unit: 'grapheme' }).map((note) => ({ note })),
    fc.integer({ min: 1, max: 400_000 }).map((length) => ({ data: Buffer.alloc(length, String(length)) })),
  );
  const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 7 }), fc.constant(16_384)), { minLength: 1 });
  const property = fc.asyncProperty(fc.array(frame, { maxLength: 5 }), cuts, async (frames, sizes) => {
    const [wire, reader] = [new PassThrough(), new FrameReader()];
    const writer = frameWriter(wire);
    for (const one of [...frames, {}]) writer.write(one);
    writer.end(() => wire.end());
    const bytes = Buffer.concat(await wire.toArray());
    for (let [at, turn] = [0, 0]; at < bytes.length; turn++) {
      const piece = Buffer.from(bytes.subarray(at, at + [...sizes, 16_384][turn % (sizes.length + 1)]));
      reader.feed(piece);
      at += piece.fill(0).length;
    }
    reader.push(null);
    expect(flatten(await reader.toArray()) === flatten([...frames, {}])).toBe(true);
  });
  await fc.assert(property, { numRuns: 50, seed: Number(process.env.KEDGE_TEST_SEED ?? 1) });
});

test('a note beyond the limit ends the link before it is read', async () => {
  const reader = new FrameReader();
  reader.feed(Buffer.of(1, 255, 255, 255, 255));
  await expect(reader.toArray()).rejects.toThrow('too long');
});
