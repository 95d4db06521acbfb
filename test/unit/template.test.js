import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compileTemplate } from '../../src/cli/template/render.js';
import { SEED } from '../support/config.js';

const data = { name: 'web', n: 3, list: ['a', 'b'], map: { z: 1, a: { b: 2 } }, none: [], nothing: null };

test.each([
  ['a }} {{.name}} {{.map.a.b}} {{$.n}}', 'a }} web 2 3'],
  ['a \n{{- 1 -}}\n b {{-1}}', 'a1b -1'],
  ['a {{/* }} */}} b {{- /* c */ -}} d', 'a  bd'],
  ['{{.list}} {{.map}}', '[a b] map[a:map[b:2] z:1]'],
  ['{{.nope.deeper}} {{.nothing}} {{print .nope}}', '<no value> <no value> <nil>'],
  ['{{.constructor}}{{.list.length}}{{index . "__proto__"}}', '<no value>'.repeat(3)],
  ['{{"}}\\t\\x41\\u00e9\\101\\""}}{{`\\n`}}', '}}\tAéA"\\n'],
  ['{{print 1.5 -0x10 010 1e3 true nil}}', '1.5 -16 8 1000 true <nil>'],
  ['{{range $i, $v := .list}}{{$i}}{{$v}}{{.}}{{$.n}}{{end}}', '0aa31bb3'],
  ['{{range $k, $v := .map}}{{$k}}{{end}}{{range $v := .list}}{{$v}}{{end}}', 'azab'],
  ['{{range .none}}x{{else}}{{.n}}{{end}}{{range .nope}}x{{end}}', '3'],
  ['{{if .none}}a{{else if 0}}b{{else if .map}}c{{else}}d{{end}}e', 'ce'],
  ['{{with $m := .map.a}}{{.b}}{{$m.b}}{{end}}{{with ""}}x{{else}}{{.n}}{{end}}', '223'],
  ['{{$x := 1}}{{if true}}{{$x := 2}}{{$x}}{{end}}{{$x}}', '21'],
  ['{{$x := 1}}{{range .list}}{{$x = .}}{{end}}{{$x}}', 'b'],
  ['{{(index .map "a").b}} {{print (1) .n}} {{index .list 1}} {{index .map "a" "b"}}', '2 1 3 b 2'],
  ['{{.name | printf "%s-%s" "a" | len}}', '5'],
  ['{{and 1 0 (len 1)}} {{or "" "x" (len 1)}} {{and 1 2}} {{not .none}}', '0 x 2 true'],
  [
    '{{eq .n 1 3}} {{eq .nope nil}} {{ne .nope "up"}} {{eq "1.0" 1}} {{eq "" 0}}',
    'true true true true false',
  ],
  ['{{gt "10" 9}} {{gt "10" "9"}} {{le 3 .n}} {{lt .nope 1}} {{ge "x" 1}}', 'true false true false false'],
  ['{{len "é"}} {{len .map}} {{len .nope}}', '2 2 0'],
  ['{{print "a" 1 2 "b"}} {{println "a" 1}}', 'a1 2b a 1\n'],
  ['{{printf "%-5s|%5s|%.2s|%q|%v|%t|%%" "a" "b" "xyz" "q" .list true}}', 'a    |    b|xy|"q"|[a b]|true|%'],
  ['{{printf "%3d|%04d|%.3d|%f|%6.2f|%.f" 1 -2 3 1.5 3.14159 2.2}}', '  1|-002|003|1.500000|  3.14|2'],
  ['{{printf "%d %s" "x"}} {{printf "a" 1}}', '%!d(x) %!s(MISSING) a%!(EXTRA 1)'],
  [
    '{{hasPrefix .name "w"}} {{hasSuffix .name "w"}} {{contains .name "e"}} {{contains .nope "n"}}',
    'true false true false',
  ],
  ['{{join .list ","}} {{json .list}} {{json .nope}}', 'a,b ["a","b"] null'],
])('renders %j', (text, output) => expect(compileTemplate(text)(data)).toBe(output));

test('filters objects by state', () => {
  const render = compileTemplate(
    '{{ range . }}{{ if ne .data.avail "up" }}{{println .meta.object}}{{ end }}{{ end }}',
  );
  expect(render(['up', 'down'].map((avail, n) => ({ meta: { object: `s${n}` }, data: { avail } })))).toBe(
    's1\n',
  );
});

test('the end of the text closes open blocks', () => {
  const render = compileTemplate(
    '{{range .}}{{if and (hasPrefix .keyword "app#") (ge .value 1)}}{{.value}}{{end}}',
  );
  expect(render(['0', '5'].map((value) => ({ keyword: 'app#1.timeout', value })))).toBe('5');
});

test.each([
  ['a\n {{.x', 'line 2, column 2: this {{ is never closed'],
  ['{{"a}}', 'column 3: this string is never closed'],
  ['{{/* a }}', 'this comment needs to end'],
  ['{{"\\q"}}', 'unknown escape \\q'],
  ['{{prinln .}}', 'unknown function "prinln"; did you mean "println"?'],
  ['{{not 1 2}}', 'not takes 1 argument, not 2'],
  ['{{if $x := 1}}{{end}}{{$x}}', 'undefined variable $x'],
  ['{{$a, $b := .}}', 'too many variables'],
  ['{{end}}', 'unexpected {{end}}'],
  ['{{if 1}}{{else}}{{else}}{{end}}', 'expected end, not "else"'],
  ['{{if}}', 'expected a value, not "}}"'],
  ['{{(1}}', 'expected ), not "}}"'],
  ['{{.a .b}}', 'expected }}, not ".b"'],
  ['{{1 | 2}}', 'expected a function after |'],
])('refuses %j', (text, message) => expect(() => compileTemplate(text)).toThrow(message));

test.each(['(', '1}}{{if ', 'print|'])('refuses deep nesting of %j', (part) =>
  expect(() => compileTemplate(`{{${part.repeat(20_000)}1}}`)).toThrow('nested too deeply'),
);

test.each([
  ['{{range .n}}{{end}}', 'column 3: range: expected a list or a map'],
  ['{{not (len .n)}}', 'column 8: len: expected text'],
])('fails to render %j', (text, message) => expect(() => compileTemplate(text)(data)).toThrow(message));

test('any template renders or fails with a position', () => {
  const word = fc.constantFrom(
    ...'if else end range with ( ) | , := = $ $x . .list len join 1 "a" nil -'.split(' '),
  );
  const action = fc.array(word, { maxLength: 4 }).map((words) => `{{${words.join(' ')}}}`);
  const check = (actions) => {
    try {
      compileTemplate(actions.join(''))(data);
    } catch (error) {
      expect(error).toMatchObject({ code: 'invalid', message: expect.stringMatching(/^template, line 1/) });
    }
  };
  fc.assert(fc.property(fc.array(action, { maxLength: 3 }), check), { seed: SEED, numRuns: 3000 });
});
