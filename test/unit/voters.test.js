import { expect, test } from 'vitest';
import { nextVoterStep } from '../../controllers/membership/voters.js';

function membershipOf(voters, members, etcdNodes = voters) {
  const terms = { voters: [...voters], deadtimeMs: 3000 };
  const all = { ...Object.fromEntries([...voters].map((name) => [name, {}])), ...members };
  const entries = Object.entries(all).map(([name, more]) => [
    name,
    { canVote: true, votes: [], terms, ...more },
  ]);
  return { terms, members: Object.fromEntries(entries), etcdNodes: [...etcdNodes] };
}

test.each([
  ['a newcomer is enlisted', membershipOf('a', { b: {} }), 'enlist b'],
  ['a witness goes first', membershipOf('a', { b: {}, w: { isWitness: true } }), 'enlist w'],
  ['one learner at a time', membershipOf('a', { b: {}, c: {} }, 'ac'), 'promote c'],
  [
    'a learner that is lost makes room',
    membershipOf('a', { b: { absence: 'evicted' } }, 'ab'),
    'discharge b',
  ],
  ['five are enough', membershipOf('abcde', { f: {} }), 'none'],
  ['a node without etcd is passed over', membershipOf('a', { b: { canVote: false } }), 'none'],
  ['nothing changes until all have the last change', membershipOf('ab', { b: { terms: {} }, c: {} }), 'none'],
  ['a leaver loses its vote first', membershipOf('abc', { c: { isLeaving: true } }), 'demote c'],
  ['then its etcd', membershipOf('ab', { c: { isLeaving: true } }, 'abc'), 'discharge c'],
  ['then its place', membershipOf('ab', { c: { isLeaving: true } }), 'remove c'],
  [
    'but not if that would cost the quorum',
    membershipOf('abc', { b: { absence: 'evicted' }, c: { isLeaving: true } }),
    'none',
  ],
  ['a learner that only etcd knows of goes first', membershipOf('a', { b: {}, c: {} }), 'enlist c', 'ac'],
  ['one that etcd has dropped starts over', membershipOf('a', { b: {} }, 'ab'), 'discharge b', 'a'],
])('%s', (...[, membership, step, inEtcd = membership.etcdNodes]) => {
  expect(Object.values(nextVoterStep(membership, [...inEtcd])).join(' ')).toBe(step);
});
