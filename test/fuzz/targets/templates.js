// The templates of `-o template=`, compiled and rendered.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { compileTemplate } from '../../../src/cli/template/render.js';
import { many, maybe, pick, seq, words } from '../inputs.js';
import { attempt, REFUSED } from '../oracle.js';

/** Linux takes no longer argument. */
const LONGEST_ARGUMENT = 128 * 1024;
const data = { name: 'web', n: 3, list: ['a', 'b', 7, [null]], map: { z: 1.5, a: { b: true } }, none: [] };

const atom = words(
  '. $ $x $x $.list $.map .name .n .map.a.b .nope 1 -0x10 010 1e999 .5 true nil "a\\n\\u00e9" `b`',
);
const format = seq('"', many(seq('%', words('  - 0 9999 .99 8.2'), words('s v q d f t % x')), '', 3), '"');
const { template } = fc.letrec((tie) => {
  const operand = fc.oneof({ maxDepth: 3 }, atom, atom, seq('(', tie('pipeline'), ')', maybe('.a')));
  const call = pick(
    seq(words('not len json'), ' ', operand),
    seq(words('eq ne lt ge and or index join contains hasPrefix print println'), ' ', operand, ' ', operand),
    seq('printf ', format, ' ', many(operand, ' ', 3)),
  );
  const action = seq(
    pick('{{', '{{- '),
    pick('', '', '$x = ', '$x := '),
    tie('pipeline'),
    pick('}}', ' -}}'),
  );
  const head = pick(
    seq(words('if with'), ' ', tie('pipeline')),
    seq('range ', maybe('$k, $x := '), words('$.list $.map $ .')),
  );
  const block = seq(
    '{{',
    head,
    '}}',
    tie('template'),
    maybe(pick('{{else}}', '{{else if .n}}'), tie('template')),
    '{{end}}',
  );
  return {
    pipeline: seq(pick(operand, call), pick('', '', '', seq(' | ', words('print json len not')))),
    template: many(
      fc.oneof({ maxDepth: 3 }, pick('text ', '\n', '{{/* c */}}'), action, action, block),
      '',
      3,
    ),
  };
});
const grammar = seq('{{$x := "x"}}', template);

function check(input) {
  const output = attempt(() => compileTemplate(input)(data));
  if (!input.includes('{{') && output !== REFUSED) assert.equal(output, input);
  return output;
}

const extremes = [
  () => `${'{{range $}}'.repeat(50)}x`,
  () => `${'{{range $}}'.repeat(50)}`,
  () => `${'{{range $}}'.repeat(50)}{{printf "%9999s" 1}}`,
  () => `{{$x := "x"}}${'{{$x = print $x $x}}'.repeat(50)}{{printf "%s" $x}}`,
  () => `{{$x := "x"}}${'{{$x = json $x}}'.repeat(50)}`,
  () => `{{$x := printf "%9999s" 1}}{{$x = print${' $x'.repeat(100)}}}{{print${' $x'.repeat(30_000)}}}`,
  () => `{{print${' 1'.repeat(65_000)}}}`,
  () => `{{printf "${'%9999s'.repeat(16_000)}"${' 1'.repeat(16_000)}}}`,
  () => `{{${'('.repeat(100_000)}`,
  () => `{{eq "${'1'.repeat(130_000)}x" 1}}`,
];

export const target = { grammar, limit: LONGEST_ARGUMENT, check, extremes };
