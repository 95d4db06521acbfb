import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as converters from '../../src/config/language/converters.js';
import { nodeTerms, selectNodes } from '../../src/config/language/node-selector.js';
import { joinWords } from '../../src/config/language/words.js';
import { globMatcher } from '../../src/util/glob.js';
import { evalContext, SEED } from '../support/config.js';

const types = { ...converters };

test.each([
  ['boolean', 'True', true],
  ['boolean', 'y', true],
  ['boolean', 'NONE', false],
  ['boolean', '', false],
  ['duration', '90', 90_000],
  ['duration', '1m30s', 90_000],
  ['duration', '1.5h', 5_400_000],
  ['duration', '1d3h', 97_200_000],
  ['duration', '20ms', 20],
  ['duration', '1y', 365 * 86_400_000],
  ['size', '100m', 104_857_600],
  ['size', '10G', 10 * 2 ** 30],
  ['size', '1,5k', 1536],
  ['size', '1 KiB', 1024],
  ['size', '1KB', 1000],
  ['size', '512', 512],
  ['fileMode', '0755', 0o755],
  ['fileMode', '644', 0o644],
  ['umask', '022', 0o22],
  ['list', ' a\n\t"b c" ', ['a', '"b', 'c"']],
  ['set', 'a b a', ['a', 'b']],
  ['shellWords', `A="x y" B=1 '' $HOME\\ x`, ['A=x y', 'B=1', '', '$HOME x']],
  ['command', 'echo $X > f', ['echo', '$X', '>', 'f']],
  ['command', 'a && b', ['/bin/sh', '-c', 'a && b']],
  ['command', 'a\n  --flag', ['a', '--flag']],
  ['command', 'cd /srv\nexec a\n', ['/bin/sh', '-c', 'cd /srv\nexec a\n']],
])('%s reads %j', (type, text, value) => expect(types[type].parse(text)).toEqual(value));

test.each([
  ['boolean', 'maybe', 'expected true or false, not "maybe"'],
  ['duration', '5 minutes', 'expected a duration'],
  ['duration', '1m30', 'expected a duration'],
  ['duration', '-1s', 'expected a duration'],
  ['size', '100%FREE', 'expected a size'],
  ['fileMode', '0899', 'expected an octal mode'],
  ['umask', '1777', 'expected an octal mode'],
  ['shellWords', 'a "b', 'quote that is never closed'],
  ['command', '""', 'expected a command'],
])('%s refuses %j', (type, text, message) => expect(() => types[type].parse(text)).toThrow(message));

test('a list written in YAML splits back into the same words', () => {
  const word = fc.string({ unit: fc.constantFrom(...`ab '"\\;|&$*\n{}`) });
  fc.assert(
    fc.property(fc.array(word), (words) => {
      expect(types.shellWords.parse(joinWords(words))).toEqual(words);
    }),
    { seed: SEED, numRuns: 1000 },
  );
});

test.each([
  ['N2, n1 n2', ['n2', 'n1']],
  ['*', ['n1', 'n2', 'n3.example.org']],
  ['n[12]', ['n1', 'n2']],
  ['rack=b', ['n2', 'n3.example.org']],
  ['stranger', []],
])('nodes = %s', (text, nodes) =>
  expect(selectNodes(nodeTerms.parse(text), evalContext.nodes)).toEqual(nodes),
);

test('globs agree with the regular expression that they stand for', () => {
  const pieces = {
    '*x': '[^/]*x',
    '**x': '.*x',
    '?': '[^/]',
    '[a-b]': '[a-b]',
    '[!a]': '[^a]',
    a: 'a',
    '/': '/',
  };
  const subject = fc.string({ unit: fc.constantFrom(...'abx/'), maxLength: 5 });
  fc.assert(
    fc.property(
      fc.array(fc.constantFrom(...Object.keys(pieces)), { maxLength: 3 }),
      subject,
      (pattern, text) => {
        const reference = new RegExp(`^${pattern.map((piece) => pieces[piece]).join('')}$`);
        return globMatcher(pattern.join(''))(text) === reference.test(text);
      },
    ),
    { seed: SEED, numRuns: 20_000 },
  );
});
