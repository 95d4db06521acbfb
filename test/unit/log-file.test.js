import { closeSync, mkdtempSync, readdirSync, rmSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { LogFile } from '../../src/host/logs/log-file.js';
import { scratchFolder } from '../support/scratch.js';

const ROTATION = { fileBytes: 4096, oldFiles: 3 };

function inMemory() {
  const folder = mkdtempSync('/dev/shm/kedge-');
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

async function readFrom(log, start) {
  let [text, position] = ['', start];
  for (let piece = await log.read(position); piece.data.length > 0; piece = await log.read(position)) {
    [text, position] = [text + piece.data, piece.next];
  }
  return { text, position };
}

const numbered = (from, count) =>
  Array.from({ length: count }, (_, index) => `line ${from + index}\n`).join('');

// tmpfs cannot collapse a range, so it takes the other way of cutting.
describe.each([
  ['on disk', scratchFolder],
  ['on tmpfs', inMemory],
])('%s', (_, makeFolder) => {
  test('a follower sees every byte once across rotations, while the writer keeps its descriptor', async () => {
    const folder = makeFolder();
    const log = new LogFile(join(folder, 'app.log'), undefined, ROTATION);
    const fd = log.openForChild();
    let seen = { text: '', position: Number.NEGATIVE_INFINITY };
    for (let round = 0; round < 20; round++) {
      writeSync(fd, numbered(round * 300, 300));
      await log.rotateIfFull();
      const more = await readFrom(log, seen.position);
      seen = { ...more, text: seen.text + more.text };
    }
    closeSync(fd);
    expect(seen.text).toBe(numbered(0, 6000));
    expect(readdirSync(folder).sort()).toEqual(['app.log', 'app.log.1', 'app.log.2', 'app.log.3']);
    expect(statSync(log.path).size).toBeLessThanOrEqual(4096);
  });

  test('a burst keeps only its end', async () => {
    const log = new LogFile(join(makeFolder(), 'app.log'), undefined, ROTATION);
    log.append(numbered(0, 50_000));
    await log.rotateIfFull();
    const { text } = await readFrom(log, Number.NEGATIVE_INFINITY);
    expect(text.length).toBeLessThanOrEqual(4 * 4096);
    expect(numbered(0, 50_000).endsWith(text)).toBe(true);
    expect((await readFrom(log, await log.startOfLastLines(1000))).text).toBe(numbered(49_000, 1000));
  });
});
