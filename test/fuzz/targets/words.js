// The splitting of commands into words. They are only split, and never run.
import assert from 'node:assert/strict';
import { command } from '../../../src/config/language/converters.js';
import { joinWords, quoteShellWord, splitShellWords } from '../../../src/config/language/words.js';
import { LIMITS } from '../../../src/limits.js';
import { many, pick, seq, words } from '../inputs.js';
import { attempt, REFUSED } from '../oracle.js';

const bare = words('a -b $c /d/e é > 2>&1 | && ; \\" \\\\ \\\n');
const piece = pick(bare, bare, '""', seq('"', many(bare, ' '), '"'), seq("'", many(bare, ' '), "'"));
const grammar = many(seq(many(piece, '', 2), pick(' ', '\t', '\n', '\n ')), '', 5);

function check(input) {
  assert.deepEqual(splitShellWords(quoteShellWord(input)), [input]);
  attempt(() => [command.caution(input), command.parse(input)]);
  const split = attempt(() => splitShellWords(input));
  if (split !== REFUSED) assert.deepEqual(splitShellWords(joinWords(split)), split);
  return split;
}

const extremes = [
  () => `"${'x'.repeat(LIMITS.objectBytes)}`,
  () => `"${'\\"'.repeat(LIMITS.objectBytes / 2)}`,
  () => '"\\'.repeat(LIMITS.objectBytes / 2),
  () => `"${'x'.repeat(LIMITS.expandedBytes)}"`,
];

export const target = { grammar, limit: LIMITS.objectBytes, check, extremes };
