import { expect, test } from 'vitest';
import { jsonPatched, PatchFailed } from '../../src/util/patches.js';

const DOCUMENT = { text: 'a', list: [{ valueOf: {} }, {}] };

test.for([
  { op: 'add', path: '/valueOf/mark', value: 1 },
  { op: 'add', path: '/__proto__/mark', value: 1 },
  { op: 'add', path: '/__proto__', value: {} },
  { op: 'add', path: '/text/below', value: 1 },
  { op: 'add', path: '/list/3', value: 1 },
  { op: 'replace', path: '/list/length', value: 9 },
  { op: 'remove', path: '/valueOf' },
  { op: 'copy', from: '/valueOf', path: '/other' },
  { op: 'move', from: '/list/0', path: '/list/0/valueOf/mark' },
])('$op $path fails, as the document has no such place of its own', (operation) => {
  expect(() => jsonPatched(DOCUMENT, [operation])).toThrow(PatchFailed);
  expect([{}.mark, {}.valueOf.mark]).toEqual([undefined, undefined]);
});

test('a move within a list counts places after the removal', () => {
  const operations = [{ op: 'move', from: '/list/0', path: '/list/2' }];
  expect(jsonPatched({ list: [1, 2, 3] }, operations)).toEqual({ list: [2, 3, 1] });
});
