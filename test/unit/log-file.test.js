import {
  closeSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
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

const contentOf = (log) =>
  ['.3', '.2', '.1', '']
    .map((age) => (existsSync(log.path + age) ? readFileSync(log.path + age, 'utf8') : ''))
    .join('');

const numbered = (from, count) =>
  Array.from({ length: count }, (_, index) => `line ${from + index}\n`).join('');

// tmpfs cannot collapse a range, so it takes the other way of cutting.
describe.each([
  ['on disk', scratchFolder],
  ['on tmpfs', inMemory],
])('%s', (_, makeFolder) => {
  test('no byte is lost or repeated across rotations, while the writer keeps its descriptor', async () => {
    const folder = makeFolder();
    const log = new LogFile(join(folder, 'app.log'), undefined, ROTATION);
    const fd = log.openForChild();
    for (let round = 0; round < 20; round++) {
      writeSync(fd, numbered(round * 300, 300));
      await log.rotateIfFull();
      const text = contentOf(log);
      expect(numbered(0, (round + 1) * 300).endsWith(text)).toBe(true);
      expect(text.length).toBeGreaterThanOrEqual(Math.min(3 * 4096, numbered(0, (round + 1) * 300).length));
    }
    closeSync(fd);
    expect(readdirSync(folder).sort()).toEqual(['app.log', 'app.log.1', 'app.log.2', 'app.log.3']);
    expect(statSync(log.path).size).toBeLessThanOrEqual(4096);
  });

  test('a burst keeps only its end', async () => {
    const log = new LogFile(join(makeFolder(), 'app.log'), undefined, ROTATION);
    log.append(numbered(0, 50_000));
    await log.rotateIfFull();
    const text = contentOf(log);
    expect(text.length).toBeLessThanOrEqual(4 * 4096);
    expect(numbered(0, 50_000).endsWith(text)).toBe(true);
    expect(text.endsWith(numbered(49_000, 1000))).toBe(true);
  });
});
