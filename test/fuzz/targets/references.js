// Keywords that refer to each other, one `SECTION.KEY=TEXT` a line.
import assert from 'node:assert/strict';
import { catalog } from '../../../bin/catalog.js';
import { Evaluator } from '../../../src/config/evaluator.js';
import { parsePath } from '../../../src/config/language/object-path.js';
import { LIMITS } from '../../../src/limits.js';
import { evalContext } from '../../support/config.js';
import { many, maybe, number, numbered, pick, seq, words } from '../inputs.js';
import { attempt, REFUSED } from '../oracle.js';

const key = words(
  'env.a env.b env.c env.d app#1.start app#1.type fs#1.mnt DEFAULT.nodes DEFAULT.drpnodes DEFAULT.id',
);
const name = pick(
  key,
  key,
  words(
    'a nodes name id fqdn rid rindex clusternodes short_name volume#1.mnt disk#1.exposed_devs safe://1 nope',
  ),
);
const reference = seq(
  '{',
  pick('', '', words('upper: lower: title: capitalize: swapcase: uri_ip: nope:')),
  pick('', '', '#'),
  name,
  pick('', '', seq('[', pick(number(0, 3), '#', seq('{', name, '}')), ']')),
  '}',
);
const text = many(pick(reference, words('x 1 n1 n* [a-n]? rack=a fd00::1 ß ${HOME} { }'), ' '), '', 5);
const grammar = many(
  seq(key, maybe(pick('', words('@n1 @n2 @nodes @drpnodes @flex_primary'))), '=', text),
  '\n',
  6,
);

function check(input) {
  const sections = new Map([['DEFAULT', new Map()]]);
  for (const line of input.split('\n')) {
    const [, section, keyword, value] = /^([^.=]*)\.([^=]*)=(.*)$/s.exec(line) ?? [];
    if (section) sections.set(section, (sections.get(section) ?? new Map()).set(keyword, value));
  }
  const evaluator = new Evaluator({ path: parsePath('web'), uid: 'the-uid', sections }, evalContext, catalog);
  const all = () =>
    [...sections].flatMap(([section, keys]) =>
      [...keys.keys()].map((keyword) => evaluator.value(section, keyword.split('@')[0])?.text ?? ''),
    );
  const texts = attempt(all);
  if (texts === REFUSED) return REFUSED;
  for (const { length } of texts)
    assert.ok(length <= input.length + LIMITS.expandedBytes, 'expanded past the limit');
  for (const [keyword, value] of sections.get('env') ?? []) {
    const isAlone = !keyword.includes('@') && !input.includes('@');
    if (isAlone && !value.includes('{')) assert.equal(evaluator.value('env', keyword).text, value);
  }
}

const extremes = [
  () => `env.a=${'x '.repeat(200_000)}\nenv.b=${'{#env.a}{env.a[1]}'.repeat(30_000)}`,
  () => `DEFAULT.id=${'x '.repeat(200_000)}\nenv.b=${'{#id}'.repeat(100_000)}`,
  () => `env.a=${' '.repeat(400_000)}0\nenv.b=${'{name[{env.a}]}'.repeat(40_000)}`,
  () => `env.a={${'#'.repeat(1_000_000)}}`,
  () => `env.a={${'volume#'.repeat(140_000)}}`,
  () => `DEFAULT.nodes=${'['.repeat(1_000_000)}`,
  () => `DEFAULT.nodes=${'*?'.repeat(500_000)}`,
  () => `DEFAULT.encapnodes=${'x '.repeat(200_000)}\n${numbered(20_000, (id) => `env.k${id}@encapnodes=\n`)}`,
  () => `app#1.type=${'x'.repeat(400_000)}\n${numbered(30_000, (id) => `app#1.k${id}=\n`)}`,
  () => `env.a=${'x'.repeat(1000)}\nenv.b=${'{env.a}'.repeat(1000)}\nenv.c=${'{env.b}'.repeat(1000)}`,
];

export const target = { grammar, limit: LIMITS.objectBytes, check, extremes };
