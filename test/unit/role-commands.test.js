import { expect, test } from 'vitest';
import { elect } from '../../controllers/service/roles/election.js';
import { parsePosition } from '../../src/drivers/app/role-commands.js';
import { load } from '../support/config.js';

const COMMANDS = { promote: 'up', demote: 'down', follow: 'join', position: 'tell' };
const faultsOf = (app, spec = { topology: 'replicated' }) => {
  const resources = { 'app#1': { type: 'simple', start: 'serve', ...app } };
  const manifest = {
    apiVersion: 'kedge/v1',
    kind: 'Service',
    metadata: { name: 'q' },
    spec: { ...spec, resources },
  };
  return load(JSON.stringify(manifest)).messages.join('\n');
};

test('the role commands come as a whole set, in a replicated service, and never from DEFAULT', () => {
  expect(faultsOf(COMMANDS)).toBe('');
  for (const name of Object.keys(COMMANDS))
    expect(faultsOf({ ...COMMANDS, [name]: undefined })).toMatch(new RegExp(`${name}.* is required beside`));
  expect(faultsOf(COMMANDS, {})).toMatch('app.simple needs topology = replicated');
  expect(faultsOf({}, { topology: 'replicated', ...COMMANDS })).toMatch(/promote/);
  expect(faultsOf({}, COMMANDS)).not.toMatch('needs topology');
});

test('a position is whole numbers or `empty`', () => {
  expect(parsePosition('3\t18211\n')).toEqual({ position: [3, 18211] });
  expect(parsePosition('empty\n')).toEqual({ isEmpty: true });
  for (const output of ['', '-1', '1.5', '0x10', '9007199254740993', '1 '.repeat(9)])
    expect(() => parsePosition(output)).toThrow('must print');
});

test('a score yields to a position and to a switch, and bars when it is negative or missing', () => {
  const outcomeOf = (scores, { positions = [0, 0, 0], ...more } = {}) => {
    const peers = scores.map((score, index) => ({
      node: `n${index + 1}`,
      isListed: true,
      presence: 'working',
      isMeantToRun: true,
      report: { term: 2, state: 'detached', copy: { position: [positions[index]] }, promotion: { score } },
    }));
    const record = { term: 2, phase: 'electing', servedTerm: 1, primary: 'gone', ...more };
    const outcome = elect(record, peers, { orchestrate: 'ha' }, false);
    return outcome.winner?.node ?? outcome.obstacle.cause;
  };
  expect(outcomeOf([5, 9, 5])).toBe('n2');
  expect(outcomeOf([5, 9, 5], { positions: [1, 1, 2] })).toBe('n3');
  expect(outcomeOf([5, 9, 5], { target: { node: 'n3' } })).toBe('n3');
  expect(outcomeOf([-1, undefined, 0], { target: { node: 'n1' } })).toBe('n3');
  expect(outcomeOf([-1, undefined, 5], { positions: [2, 2, 1] })).toBe('barred');
  const bulletin = { promotable: { n1: false, n2: true, n3: true }, properties: {} };
  expect(outcomeOf([9, undefined, -1], { bulletin })).toBe('n2');
});
