// Selectors of objects and of labels, and the filters of resources, each parsed and then matched.
import assert from 'node:assert/strict';
import { formatPath, parsePath } from '../../../src/config/language/object-path.js';
import { labelMatcher } from '../../../src/config/selector/labels.js';
import { select } from '../../../src/config/selector/match.js';
import { parseSelector, solePath } from '../../../src/config/selector/parse.js';
import { selectResources } from '../../../src/config/selector/resources.js';
import { LIMITS } from '../../../src/limits.js';
import { evaluatorFor } from '../../support/config.js';
import { many, maybe, number, pick, seq, words } from '../inputs.js';
import { attempt, REFUSED } from '../oracle.js';

const spec = {
  nodes: 'n1 n2',
  env: { a: `${'a'.repeat(40)}!`, loop: '{env.loop}' },
  resources: {
    'app#1': { start: 'sleep 1', timeout: '1m', tags: 'a b' },
    'fs#1': { type: 'flag', subset: 'a' },
  },
};
const candidates = ['web', 'vol/data', 'demo/svc/web', `${'n'.repeat(63)}/svc/${'a'.repeat(63)}`].map(
  (path) => {
    const evaluator = evaluatorFor(spec, path);
    return { path: parsePath(path), evaluator: () => evaluator };
  },
);

const glob = many(words('web a demo svc vol * ** ? [a-w] [!a] .'), '', 3);
const regex = many(
  seq(words('a . \\w [a-z] (a|a) (a*) (?=a) (?<n>a) \\1 ^ $'), maybe(words('* ? {2} {9999} *?'))),
);
const key = seq(
  maybe(words('app app#1 app#* fs env'), '.'),
  words('start timeout type nodes a loop tags disable'),
);
const term = seq(
  maybe('!'),
  pick(
    many(glob, '/', 3),
    seq(key, words('= != < > <= >= ~='), pick(number(-1, 99), words('1m 1g true n1 flag'))),
    seq(key, '~', regex),
    seq(key, ':'),
  ),
);
const label = words('tier a.b/c x');
const labelTerm = pick(
  seq(maybe('!'), label),
  seq(label, words('= == !='), label),
  seq(label, pick(' in (', ' notin ('), many(label, ','), ')'),
);
const grammar = pick(
  many(many(term, '+', 2), ',', 3),
  many(many(term, '+', 2), ',', 3),
  many(labelTerm, ','),
);

function checkObjects(input) {
  const selector = attempt(() => parseSelector(input));
  if (selector === REFUSED) return REFUSED;
  const path = solePath(selector);
  if (path && path.kind !== 'ccfg') assert.deepEqual(parsePath(formatPath(path)), path);
  const chosen = attempt(() => select(selector, candidates));
  if (chosen === REFUSED || selector.flat().length > 1) return chosen;
  const [[only]] = selector;
  const others = attempt(() => select([[{ ...only, isNegated: !only.isNegated }]], candidates));
  if (others !== REFUSED) assert.equal(new Set([...chosen, ...others]).size, chosen.length + others.length);
  if (others !== REFUSED) assert.equal(chosen.length + others.length, candidates.length);
}

function check(input) {
  attempt(() => selectResources(candidates[0].evaluator(), { rid: input, tags: input, subsets: input }));
  const results = [checkObjects(input), attempt(() => labelMatcher(input)({ tier: 'x' }))];
  return results.every((result) => result === REFUSED) ? REFUSED : undefined;
}

const extremes = [
  () => 'env.a~(a*)*$b',
  () => `env.a~${'('.repeat(2000)}${')'.repeat(2000)}`,
  () => `env.a~${'(?:'.repeat(300)}a${'){3}'.repeat(300)}`,
  () => `env.a~${'(?=.'.repeat(800)}${')'.repeat(800)}`,
  () => `${'.a~a,'.repeat(800)}a`,
  () => '**?'.repeat(1360),
];

export const target = { grammar, limit: LIMITS.selectorLength, check, extremes };
