import { expect, test } from 'vitest';
import { elect } from '../../controllers/service/roles/election.js';

// The rules for asynchronous replication. Those for a synchronous set are in test/property/election.test.js.

const POLICY = { orchestrate: 'ha', syncReplicas: 0, minReplicas: 0 };

/** A number is a position, and a word is the state of a node that has told none. `!` marks one that has failed. */
function outcomeOf(answers, record) {
  const peers = answers.split(' ').map((answer, index) => {
    const position = Number.parseInt(answer, 10);
    const report = Number.isNaN(position)
      ? { state: answer }
      : { state: 'detached', copy: { position: [position] } };
    return {
      ...{ node: `n${index + 1}`, isListed: true, isMeantToRun: true, hasFailed: answer.endsWith('!') },
      presence: answer === 'lost' ? 'out' : 'working',
      report: { term: 2, ...report },
    };
  });
  const electing = { term: 2, phase: 'electing', primary: 'n1', servedTerm: 1, hasServed: true, ...record };
  const outcome = elect(electing, peers, POLICY, false);
  return outcome.winner?.node ?? outcome.type;
}

const toN2 = { cause: 'planned', target: { node: 'n2' } };

test.for([
  ['lost 5 9', { cause: 'lost' }, 'n3'],
  ['lost joining 9', { cause: 'lost' }, 'waiting'],
  ['down 5 5', { cause: 'failed' }, 'n2'],
  ['down 5 5', { cause: 'failed', hasServed: false }, 'waiting'],
  ['9 9 9', toN2, 'n2'],
  ['9 5 5', toN2, 'n1'],
  ['9 9! 9', toN2, 'n3'],
  ['failed 5 5', toN2, 'blocked'],
  ['failed 5 5', { cause: 'stopped' }, 'blocked'],
  ['lost 5 5', { cause: 'stopped' }, 'n2'],
  ['9 9 9', { cause: 'stopped' }, 'n1'],
])('%s after %j gives %s', ([answers, record, outcome]) => {
  expect(outcomeOf(answers, record)).toBe(outcome);
});
