import { expect, test } from 'vitest';
import { flatJson } from '../../src/cli/output/flat-json.js';

test.each([
  [{ resources: { 'fs#1': { status: 'up' } } }, 'resources."fs#1".status = "up"\n'],
  [{ b: false, a: { d: 0, c: '' } }, 'a.c = ""\na.d = 0\nb = false\n'],
  [[{ a: [[1], null, 'x\n"y"'] }], '[0].a[0][0] = 1\n[0].a[2] = "x\\n\\"y\\""\n'],
  [{ a: null, b: undefined, c: {}, d: [] }, ''],
  [{ 'up_count-1': 1 }, 'up_count-1 = 1\n'],
  ['up', '. = "up"\n'],
])('flattens %j', (value, text) => expect(flatJson(value)).toBe(text));

test.each(['a.b', 'a#1', '$a', 'a/b', '1a', 'a b', 'a"', "a'", 'a[', 'a]', '', 'a\n'])(
  'quotes the key %j',
  (key) => expect(flatJson({ x: { [key]: 1 } })).toBe(`x.${JSON.stringify(key)} = 1\n`),
);

test('item 10 follows item 9', () => {
  expect(flatJson(Array(11).fill(0))).toMatch(/\[9\] = 0\n\[10\] = 0\n$/);
});
