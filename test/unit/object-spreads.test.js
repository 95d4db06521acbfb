import { expect, test } from 'vitest';
import { withoutLeadingSpreads } from '../../scripts/object-spreads.js';

test.each([
  ['x = {...a, b}', 'x = {...null,...a, b}'],
  [
    'x = {...{...a, b}, c: "é😀", d: { ...e, ...f }}',
    'x = {...null,...{...null,...a, b}, c: "é😀", d: { ...null,...e, ...f }}',
  ],
])('%s gets an empty spread in front', (program, expected) => {
  expect(withoutLeadingSpreads(program)).toBe(expected);
});

test.each([
  'x = {...a}',
  'x = {b, ...a}',
  'x = [...a, b]',
  '({...rest} = x)',
  'x = "{...a, b}"',
  'x = /{...a, b}/',
])('%s is left as it is', (program) => {
  expect(withoutLeadingSpreads(program)).toBe(program);
});
