import { expect, test } from 'vitest';
import { compilePathTemplate } from '../../src/cli/output/path-template.js';
import { compileSorter } from '../../src/cli/output/sorting.js';

const DATA = {
  items: [
    { meta: { name: 'a', labels: { 'example.org/tier': 'front' } }, ports: [80, 443], 'app#1': { on: true } },
    { meta: { name: 'b}' }, ports: [53], weight: 1.5 },
  ],
};
const render = (template) => compilePathTemplate(template, false)(DATA);

test.each([
  ['names: {.items[*].meta.name}', 'names: a b}'],
  ['{$.items[-1].ports} {.items[0:1].app#1}', '[53] {"on":true}'],
  ['{..name}', 'a b}'],
  ['{.items[0].meta.labels.example\\.org/tier}', 'front'],
  [
    "{.items[0].meta.labels['example.org/tier']} {.items[0].meta.labels['example\\.org/tier']}",
    'front front',
  ],
  ["{.items[*]['meta.name', 'weight']}", 'a b} 1.5'],
  ['{.items[?(@.meta.name=="b}")].ports[0]} {.items[?(@.weight>1.25)].weight}', '53 1.5'],
  ['{range .items[*]}{.meta.name}{"\\t"}{range .ports[*]}{@},{end}{\'\\n\'}{end}', 'a\t80,443,\nb}\t53,\n'],
  ['{range .items[*]}[{.weight}]', '[][1.5]'],
  ['{.missing.too}{range .missing[*]}x{end}{"{end}"}{.items[0].constructor}', '{end}'],
])('the template %s prints %j', (template, text) => expect(render(template)).toBe(text));

test.each([
  ['{.items', 'does not close'],
  ['{end}', 'no {range}'],
  ['{range}', 'is empty'],
  ['{.items[x y]}', 'is not a JSONPath'],
  ['{"\\q"}', 'unknown escape'],
])('the template %s is refused', (template, message) => expect(() => render(template)).toThrow(message));

test('sorting knows numbers, sizes and numbered names, and puts what lacks the field first', () => {
  const sorted = (...values) => compileSorter('{.v}')(values.map((v) => ({ v }))).map(({ v }) => v);
  expect(sorted(10, '9', undefined, -1)).toEqual([undefined, -1, '9', 10]);
  expect(sorted('1g', '500m', '2t')).toEqual(['500m', '1g', '2t']);
  expect(sorted('n10', 'n9', 'db')).toEqual(['db', 'n9', 'n10']);
});
