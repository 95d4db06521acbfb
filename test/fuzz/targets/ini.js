// An OpenSVC file, from its bytes through admission. What is admitted must survive being written and read again.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { catalog } from '../../../bin/catalog.js';
import { LIMITS } from '../../../src/limits.js';
import { writeIni } from '../../../src/manifest/ini-object.js';
import { checkDocuments } from '../../../src/manifest/load.js';
import { decodeFile } from '../../../src/manifest/sources.js';
import { evalContext } from '../../support/config.js';
import { many, maybe, number, numbered, pick, seq, words } from '../inputs.js';
import { assertClear, attempt, REFUSED } from '../oracle.js';

/** The first line may say which file this is. */
const FILES = {
  '#cluster': 'cluster.conf',
  '#node': 'node.conf',
  '#cfg': 'cfg/a.conf',
  '#sec': 'sec/a.conf',
};

const plain = many(
  pick(
    words('a n1 true 1m 10g /srv/x 10.0.0.1/24 80/tcp app#1 a=b x:y {name} {env.a} {nodes[0]} * ; # | \\"'),
    number(0, 99),
  ),
  ' ',
  3,
);
const value = pick(
  plain,
  plain,
  '',
  seq('"', plain, '"'),
  seq("'", plain, "'"),
  seq('`', plain, '`'),
  seq('"""', many(plain, '\n'), '"""'),
  seq(plain, ' \\\n', plain),
  seq(plain, '\n\t', plain),
);
const comment = seq(words('# ; #==>'), ' ', plain);

/** A keyword's own example is likely to be valid, so that damage to it reaches deep into its type. */
function entryOf(keywords) {
  const entries = Object.entries(keywords).map(([name, { example, default: fallback }]) => {
    const sample = example ?? fallback;
    return [name, sample === undefined ? value : pick(sample, sample, sample, value)];
  });
  const scope = pick('', '', '', '', words('@n1 @n2 @nodes @drpnodes'));
  return pick(...entries.map(([name, text]) => seq(name, scope, pick(' = ', '=', ' : '), text)));
}

const FREE = Object.fromEntries(['a', 'b', 'a.b', '"k=y"'].map((name) => [name, {}]));
const section = (name, keywords, head = '') =>
  seq(
    maybe(comment, '\n'),
    '[',
    name,
    ']\n',
    head,
    many(seq(entryOf({ ...keywords, comment: {} }), pick('', '', seq(' ', comment)), '\n')),
  );
const resources = catalog.drivers.map(({ id, keywords }) => {
  const [group, type] = id.split('.');
  return section(
    seq(group, '#', number(0, 2)),
    { ...catalog.keywordsOf(id).keywords, ...keywords },
    `type = ${type}\n`,
  );
});
const settings = ['cluster', 'node', 'syslog', 'listener', 'hb#1', 'stonith#1', 'array#a'].map((name) =>
  section(name, catalog.settingsOf(name)?.keywords ?? FREE),
);
const ofObjects = [
  section('network#a', catalog.network.keywords),
  section('pool#a', catalog.keywordsOfPool('loop').keywords),
];

const grammar = fc.oneof(
  {
    weight: 4,
    arbitrary: many(
      pick(
        section('DEFAULT', catalog.defaults.keywords),
        section(words('env labels'), FREE),
        pick(...resources),
        pick(...resources),
      ),
      '\n',
      3,
    ),
  },
  {
    weight: 1,
    arbitrary: seq(words('#cluster #node'), '\n', many(pick(...settings, ...ofObjects), '\n', 2)),
  },
  { weight: 1, arbitrary: seq(words('#cfg #sec'), '\n', section('data', FREE)) },
);

function check(input) {
  const file = FILES[/^#(cluster|node|cfg|sec)/.exec(input)?.[0]] ?? 'web.conf';
  const decoded = attempt(() => decodeFile(Buffer.from(input), file));
  if (decoded === REFUSED) return REFUSED;
  const { isValid, manifests, diagnostics } = checkDocuments(decoded, { catalog, evalContext });
  for (const { message } of diagnostics) assertClear(message);
  if (!isValid || manifests.length === 0) return REFUSED;
  const written = attempt(() => Buffer.from(writeIni(manifests[0])));
  const again = written === REFUSED ? REFUSED : attempt(() => decodeFile(written, file));
  if (again === REFUSED) return REFUSED;
  assert.deepEqual(again.diagnostics, []);
  const [before, after] = [decoded, again].map(({ documents }) => documents[0].value);
  assert.deepEqual(filled(after.spec), filled(before.spec));
  assert.deepEqual(after.metadata.labels ?? {}, before.metadata.labels ?? {});
}

/** Admission drops an empty `env` and the like. */
const filled = (spec) =>
  Object.entries(spec)
    .filter(([, field]) => JSON.stringify(field) !== '{}')
    .sort(([a], [b]) => (a < b ? -1 : 1));

const extremes = [
  () => 'x\n'.repeat(1_000_000),
  () => '#\na=\n'.repeat(400_000),
  () => `a = "${'x'.repeat(2_000_000)}`,
  () => `${numbered(30_000, (id) => `k${id}=\n`)}${numbered(12_000, (id) => `[app#${id}]\nstart=a\n`)}`,
  () => `[env]\n${numbered(40_000, (id) => `k${id}={env.z}\n`)}`,
  () => numbered(15_000, (id) => `[app#${id}]\nstart_requires=app#zzzz\n`),
  () => `nodes=${'x* '.repeat(100_000)}\n[env]\n${numbered(20_000, (id) => `a@n${id}={nodes}\n`)}`,
  () =>
    `start=${'a '.repeat(200_000)}\nenvironment=${'a=b '.repeat(50_000)}\n${numbered(8000, (id) => `[app#${id}]\ntype=simple\n`)}`,
  () => `[labels]\n${numbered(60_000, (id) => `-${id}=-\n`)}`,
];

// A file may be twice an object's size, for UTF-16.
export const target = { grammar, limit: 2 * LIMITS.objectBytes, check, extremes };
