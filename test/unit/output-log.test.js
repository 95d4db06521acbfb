import { appendFileSync, readdirSync, rmSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LogReader } from '../../src/host/logs/log-reader.js';
import { LogWriter } from '../../src/host/logs/log-writer.js';
import { TimeMerge } from '../../src/util/merge-by-time.js';
import { scratchFolder } from '../support/scratch.js';

const EPOCH = Date.parse('2020-01-01T00:00:00Z');

function log(fileBytes = 4096, folder = scratchFolder()) {
  const [path, rotation] = [join(folder, 'app.log'), { fileBytes, oldFiles: 3 }];
  const [writer, reader] = [new LogWriter(path, rotation), new LogReader(path, rotation)];
  let [time, followed] = [EPOCH];
  const from = (start) => {
    const all = [];
    for (let chunk = reader.read(start); chunk.length > 0; chunk = reader.read(all.at(-1).next))
      all.push(...chunk);
    return all;
  };
  const textOf = (entries) => Buffer.concat(entries.map(({ data }) => data)).toString('latin1');
  return {
    folder,
    path,
    reader,
    write: (text) => writer.write([{ time: time++, data: Buffer.from(text, 'latin1') }]),
    from: (start) => textOf(from(start)),
    follow() {
      const entries = from(followed);
      followed = entries.at(-1)?.next ?? followed;
      return textOf(entries);
    },
  };
}

const numbered = (from, count) =>
  Array.from({ length: count }, (_, index) => `line ${from + index}\n`).join('');

test('whatever bytes are written, in whatever pieces, a follower reads the same', () => {
  const parent = scratchFolder();
  const unit = fc.constantFrom('\n', '\r', '\0', '\xff', 'a', '+', '2020-01-01T00:00:00.000Z ');
  let count = 0;
  fc.assert(
    fc.property(fc.array(fc.string({ unit, maxLength: 12 }), { maxLength: 30 }), (pieces) => {
      const { write, follow } = log(512, join(parent, String(count++)));
      for (const piece of pieces) {
        write(piece);
        expect(follow()).toBe(piece);
      }
    }),
  );
});

test('a log keeps its end in four files, none of them larger than its limit', () => {
  const { folder, write, from, reader } = log();
  for (let round = 0; round < 100; round++) write(numbered(round * 20, 20));
  const names = readdirSync(folder).sort();
  expect(names).toEqual(['app.log', 'app.log.1', 'app.log.2', 'app.log.3']);
  for (const name of names) expect(statSync(join(folder, name)).size).toBeLessThanOrEqual(4096);
  expect(numbered(0, 2000).endsWith(from(undefined))).toBe(true);
  expect(from(reader.lastLines(250).start)).toBe(numbered(1750, 250));
});

test('the last lines are counted across chunks, and a line in pieces counts once', () => {
  const { write, from, reader } = log(2 ** 20);
  write(numbered(0, 20_000));
  for (const piece of ['a', 'b', 'c\n', 'unfinished']) write(piece);
  expect(from(reader.lastLines(0).start)).toBe('');
  expect(from(reader.lastLines(2).start)).toBe('abc\nunfinished');
  expect(from(reader.lastLines(15_002).start)).toBe(`${numbered(5000, 15_000)}abc\nunfinished`);
  expect(from(reader.lastLines(99_999).start)).toBe(`${numbered(0, 20_000)}abc\nunfinished`);
});

test('the last lines are no more than were asked for, whatever is written meanwhile', () => {
  const { write, reader } = log();
  write(numbered(0, 10));
  const { start, end } = reader.lastLines(1);
  for (let round = 1; round < 20; round++) write(numbered(round * 10, 10));
  const [entry, ...more] = reader.read(start, { end });
  expect([entry.data.toString(), more, reader.read(entry.next, { end })]).toEqual(['line 9\n', [], []]);
});

test.each([
  ['removed', rmSync],
  ['emptied', truncateSync],
])('after the file is %s, a follower gets what is new and nothing old', (_, damage) => {
  const { path, write, follow } = log();
  for (let round = 0; round < 10; round++) write(numbered(round * 20, 20));
  follow();
  damage(path);
  expect(follow()).toBe('');
  write(numbered(900, 100));
  expect(follow()).toBe(numbered(900, 100));
});

test('a follower that the rotation has passed is told so, and goes on with the oldest line that is left', () => {
  const { write, follow, from } = log();
  write('first\n');
  follow();
  for (let round = 0; round < 100; round++) write(numbered(round * 20, 20));
  expect(follow()).toBe(
    `kedge: lines are missing here, as the log was rotated faster than it was read\n${from(undefined)}`,
  );
});

test("a failure's report has what came after its mark, also across a rotation", () => {
  const { write, reader } = log();
  write(numbered(0, 120));
  const mark = reader.end();
  expect(reader.tailSince(mark, 4000).toString()).toBe('');
  write('why ');
  write(`it failed\n${numbered(0, 10)}`);
  expect(reader.end().inode).not.toBe(mark.inode);
  expect(reader.tailSince(mark, 4000).toString()).toBe(`why it failed\n${numbered(0, 10)}`);
  expect(reader.tailSince(mark, 7).toString()).toBe('line 9\n');
});

test('what another program has appended is read too, however long its line', () => {
  const { path, write, from } = log(2 ** 20);
  write('ours\n');
  appendFileSync(path, `theirs\n${'x'.repeat(300_000)}\n`);
  write('ours again\n');
  expect(from(undefined)).toBe(`ours\ntheirs\n${'x'.repeat(300_000)}\nours again\n`);
});

async function* feed(...batches) {
  for (const batch of batches) {
    const times = await batch;
    yield { entries: times.map((timeMs) => ({ timeMs })), caughtUp: times.length === 0 };
  }
}

test('feeds are merged in the order of time, however they are cut into batches', async () => {
  const batches = fc.array(fc.array(fc.nat(9), { minLength: 1 }));
  await fc.assert(
    fc.asyncProperty(fc.array(batches), async (steps) => {
      const feeds = steps.map((ofFeed) => {
        let time = 0;
        return ofFeed.map((batch) => batch.map((step) => (time += step)));
      });
      const merged = [];
      for await (const { entries } of new TimeMerge(feeds.map((one) => feed(...one))).batches())
        merged.push(...entries.map(({ timeMs }) => timeMs));
      expect(merged).toEqual(feeds.flat(2).sort((a, b) => a - b));
    }),
  );
});

test('a feed that has caught up holds no other back, and one that fails ends the merge', async () => {
  const never = new Promise(() => {});
  const batches = new TimeMerge([feed([], never), feed([1, 2], [], never)]).batches();
  const merged = [];
  for await (const { entries } of batches) if (merged.push(...entries) === 2) break;
  expect(merged).toEqual([{ timeMs: 1 }, { timeMs: 2 }]);
  const failing = new TimeMerge([feed(never), feed(Promise.reject(new Error('lost')))]);
  await expect(failing.batches().next()).rejects.toThrow('lost');
});
