import { expect, test } from 'vitest';
import { applyEdits, parseAssignment } from '../../src/config/edits.js';
import { service } from '../support/sandbox.js';

const edited = (manifest, ...texts) => applyEdits(manifest, texts.map(parseAssignment));

test.each([
  ['k=c', 'c'],
  ['k=', ''],
  ['k=x=y+=z', 'x=y+=z'],
  ['k+=a', 'a b a'],
  ['k|=a', 'a b'],
  ['k|=c', 'a b c'],
  ['k-=a', 'b'],
  ['k^=a', 'b'],
  ['k^=c', 'a b c'],
  ['k[1]=c', 'a c b'],
])('from "a b", %s gives %j', (text, value) => {
  expect(edited(service('web', {}, { k: 'a b' }), text).spec.k).toBe(value);
});

test('a key finds its section', () => {
  const before = service('web', { 'app#1': {}, 'app#a.b': {}, 'fs#1': {} }, { nodes: ['n1'], priority: 1 });
  const after = edited(
    before,
    'env=PRD',
    'nodes+=n2',
    'env.a.b@n1.org=1',
    'app.user=www',
    'app#a.b.cwd@n1.org=/',
    'labels.tier=front',
    'gone-=x',
  );
  expect(after.metadata.labels).toEqual({ tier: 'front' });
  expect(after.spec).toEqual({
    service_type: 'PRD',
    nodes: 'n1 n2',
    priority: 1,
    env: { 'a.b@n1.org': '1' },
    resources: { 'app#1': { user: 'www' }, 'app#a.b': { user: 'www', 'cwd@n1.org': '/' }, 'fs#1': {} },
  });
  expect(before.spec.nodes).toEqual(['n1']);
});

test.each([
  ['novalue', 'is not an assignment'],
  ['k[1]+=a', 'an index works only with ='],
  ['resources=x', 'is not a keyword'],
  ['__proto__.x=1', 'is not a keyword'],
])('%s is refused', (text, message) => expect(() => edited(service('web', {}), text)).toThrow(message));
