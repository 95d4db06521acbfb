import { expect, test } from 'vitest';
import { evaluateDotenv, parseDotenv } from '../../src/compose/dotenv.js';
import { interpolate } from '../../src/compose/interpolation.js';
import { Report } from '../../src/compose/report.js';

const OUTER = new Map(
  Object.entries({ SET: 'yes', EMPTY: '' }).map(([name, text]) => [name, { text, uses: [] }]),
);
/** A percent sign stands for the dollar, which the linter would take for a template's. */
const dollars = (text) => text.replaceAll('%', '$');
const expand = (text, report = new Report()) =>
  interpolate(dollars(text), { lookup: (name) => OUTER.get(name), place: () => ({ file: 'f' }), report })
    .text;

test.each([
  ['%SET/%{SET}x', 'yes/yesx'],
  ['%{EMPTY:-d} %{EMPTY-d} %{UNSET-d}', 'd  d'],
  ['%{SET:+r} %{EMPTY:+r} %{EMPTY+r} %{UNSET+r}', 'r  r '],
  ['%{UNSET:-%{EMPTY:-%SET}}!', 'yes!'],
  ['%{SET:-%{UNSET:?never asked}}', 'yes'],
  ['%{UNSET:-{"a":1}}', '{"a":1}'],
  ['%{EMPTY?fine}', ''],
  ['%%SET %%{SET} 5% %1 %(date)', '%SET %{SET} 5% %1 %(date)'],
])('%s is interpolated', (text, expected) => {
  expect(expand(text)).toBe(dollars(expected));
});

test.each([
  ['%{EMPTY:?give it}', 'EMPTY is required: give it'],
  ['%{SET/a/b}', 'write $$'],
  ['%{SET', 'never closed'],
  [`${'%{A:-'.repeat(40)}${'}'.repeat(40)}`, 'nest deeper'],
])('%s is refused', (text, message) => {
  expect(() => expand(text)).toThrow(message);
});

test('an unset variable is empty, with a warning', () => {
  const report = new Report();
  expect(expand('a%UNSET', report)).toBe('a');
  expect(report.diagnostics).toMatchObject([
    { severity: 'warning', message: expect.stringContaining('UNSET') },
  ]);
});

test.each([
  ['A=v # note', 'v'],
  ['A=v# kept', 'v# kept'],
  ['A="v # kept" # note', 'v # kept'],
  ['  export A = v  ', 'v'],
  ['A: v', 'v'],
  ['A=', ''],
  ["A='$SET\\t'", '$SET\\t'],
  ["A='Let\\'s'", "Let's"],
  ['A="$SET\\t\\"\\\\n\\$SET"', 'yes\t"\\n$SET'],
  ['A=a\\tb=c', 'a\\tb=c'],
  ['A="one\n# two"\nB=1', 'one\n# two'],
  ['B=b\nSET=no\nA=$B$SET', 'byes'],
  ['A=1\nA=2', '2'],
  ['A', undefined],
])('the line %j gives %j', (text, expected) => {
  expect(evaluateDotenv(parseDotenv(text, 'f'), OUTER, new Report()).get('A')?.text).toBe(expected);
});

test.each([
  ['A=1\n\nB="hunter2\nC=3', 3, 'never closed'],
  ['A="1\n2"\nmy hunter2=x', 3, 'expected NAME=VALUE'],
  ['A="x"hunter2', 1, 'follows the closing quote'],
])('%j is refused with its line, and not quoted', (text, line, message) => {
  const report = new Report();
  report.attempt(() => parseDotenv(text, 'f'));
  expect(report.diagnostics).toMatchObject([{ file: 'f', line, message: expect.stringContaining(message) }]);
  expect(JSON.stringify(report.diagnostics)).not.toContain('hunter2');
});
