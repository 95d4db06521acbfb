import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { ReadinessEvents } from '../../controllers/instance/local/readiness-events.js';
import { hostReachOf } from '../../src/access/host-reach.js';
import { formatAddress, looksLikeAddress, parseAddress } from '../../src/probes/address.js';
import { describeFailure, failed, PASSED } from '../../src/probes/probe.js';
import { judge } from '../../src/probes/verdict.js';
import { service } from '../support/sandbox.js';

test.each([
  ['http://localhost', 'http://localhost:80/'],
  ['HTTPS://me:p%40ss@[::1]/a?token=x', 'https://[::1]:443/a'],
  ['tcp://127.0.0.1:80/', 'tcp://127.0.0.1:80'],
  ['grpc://localhost:9/my.Service', 'grpc://localhost:9/my.Service'],
])('%s is shown as %s', (text, shown) => {
  expect(formatAddress(parseAddress(text))).toBe(shown);
});

test.each([
  ['htp://me:hunter2@localhost/', 'not htp://'],
  ['udp://localhost:53', 'not udp://'],
  ['127.0.0.1:8080/ready', 'begins with http://'],
  ['http:/localhost', 'begins with http://'],
  ['tcp://localhost', 'needs a port'],
  ['http://me:hunter2@localhost:65536', 'from 1 to 65535'],
  ['tcp://localhost:0', 'from 1 to 65535'],
  ['tcp://localhost:1/x', 'has no path'],
  ['http://:80', 'needs a host'],
  ['tcp://::1:80', 'needs a host'],
  ['http://127.0.0.256/', 'needs a host'],
  ['grpc://me:hunter2@localhost:1', 'no user or password'],
  ['http://localhost/ | grep ok', 'no spaces'],
])('%s is refused', (text, why) => {
  expect(looksLikeAddress(text)).toBe(true);
  expect(() => parseAddress(text)).toThrow(why);
  expect(() => parseAddress(text)).not.toThrow('hunter2');
});

test.each(['curl http://localhost:80', 'http localhost:80', '/bin/check'])('%s is a command', (text) => {
  expect(looksLikeAddress(text)).toBe(false);
});

function verdicts(results, thresholds, verdict = { isPassing: false }) {
  let latest = verdict;
  return results.map((result, now) => {
    latest = judge(latest, result, thresholds, now);
    return latest;
  });
}

test('only results in a row turn the verdict', () => {
  const results = [...'+-++-+--+'].map((sign) => (sign === '+' ? PASSED : failed('answered 500')));
  const since = verdicts(results, { failures: 2, successes: 2 }).map((one) =>
    one.isPassing ? one.since : '-',
  );
  expect(since.join('')).toBe('---3333--');
});

test('a failure that varies is not news each time', () => {
  const shown = (failureOf) =>
    new Set(
      verdicts([...Array(50).keys()].map(failureOf), { failures: 1, successes: 1 }).map(
        ({ failure }) => failure,
      ),
    ).size;
  expect(shown((index) => failed('answered 500', `request ${index}`))).toBe(1);
  expect(shown((index) => failed(`exited with code ${index}`))).toBe(3);
});

test('a quotation is the printable end of the output, with no part of a secret', () => {
  const output = `${'x'.repeat(500)}hunter2${'y'.repeat(185)}\n\x1b[31mbad\x00\x1b[0m end`;
  const text = describeFailure(['check'], failed('exited with code 1', output), (all) =>
    all.replaceAll('hunter2', '#'),
  );
  expect(text).toMatch(/^`check` exited with code 1: …x{6}#y+ bad end$/);
});

test('a probe that flaps causes few events, and one that stays failed is told in the end', () => {
  const types = [];
  const state = (isReady, hasBeenReady = true) => ({ startedAt: 0, isReady, hasBeenReady });
  const reporter = { record: ({ type }) => types.push(type), log() {} };
  const events = new ReadinessEvents('app#1', reporter, state(false, false));
  events.note(state(false, false), 1000);
  expect(types).toEqual([]);
  events.note(state(false, false), 61_000);
  for (let second = 62; second < 200; second++) events.note(state(second % 2 === 0), second * 1000);
  expect(types).toEqual(['Warning', 'Normal']);
  events.note(state(false), 400_000);
  expect(types).toEqual(['Warning', 'Normal', 'Warning']);
});

test.each([
  ['healthcheck', true],
  ['test -e /tmp/{name}', true],
  ['http://localhost:8080/{name}', true],
  ['tcp://[::1]:80', true],
  ['http://192.0.2.1/', false],
  ['http://localhost:80@192.0.2.1/', false],
  ['http://localhost:80{env.rest}', false],
  ['{env.probe}', false],
  ['ht{env.rest}', false],
])('whether others than root may give a container the probe %s: %s', (text, isAllowed) => {
  for (const keyword of ['ready', 'check']) {
    const resources = { 'container#1': { image: 'busybox', [keyword]: text, ready_interval: '1s' } };
    expect(hostReachOf(service('web', resources), catalog)).toHaveLength(isAllowed ? 0 : 1);
  }
});
