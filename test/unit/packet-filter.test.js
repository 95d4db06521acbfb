import { expect, test } from 'vitest';
import { parseIptables } from '../../src/host/net/filter/iptables.js';
import { parseNftables } from '../../src/host/net/filter/nftables.js';
import { trailToDrop } from '../../src/host/net/filter/ruleset.js';

const KNOCK = { device: 'eth0', from: '10.0.0.2', to: '10.0.0.1', port: 1220 };
const isClosed = ([filter]) => trailToDrop(filter, KNOCK) !== undefined;

test.each([
  ['DROP', [], true],
  ['DROP', ['INPUT -i eth+ -p tcp -m tcp --dport 1200:1300 -j ACCEPT'], false],
  ['DROP', ['INPUT ! -s 10.0.0.0/8 -j ACCEPT', 'INPUT -p udp -j ACCEPT'], true],
  ['DROP', ['INPUT -m set --match-set nodes src -j ACCEPT'], false],
  ['DROP', ['INPUT -j NFQUEUE --queue-num 1'], false],
  ['ACCEPT', ['INPUT -m set --match-set banned src -j DROP'], false],
  ['ACCEPT', ['INPUT -m comment --comment "-j ACCEPT" -j LOG', 'INPUT -j REJECT'], true],
  ['ACCEPT', ['INPUT -j other', 'INPUT -j DROP', 'other -j RETURN', 'other -j ACCEPT'], true],
  ['ACCEPT', ['INPUT -g other', 'INPUT -j DROP'], false],
])('iptables with the policy %s and %j is known to be closed: %s', (policy, rules, closed) => {
  const lines = ['*filter', `:INPUT ${policy} [0:0]`, ':other - [0:0]', ...rules.map((rule) => `-A ${rule}`)];
  expect(isClosed(parseIptables('iptables', `${lines.join('\n')}\nCOMMIT\n`))).toBe(closed);
});

const match = (protocol, field, right, op = '==') => ({
  match: { op, left: { payload: { protocol, field } }, right },
});

test.each([
  ['another sender', [match('ip', 'saddr', '10.0.0.3')], true],
  ['the other family', [match('ip6', 'saddr', '::1', '!=')], true],
  ['all ports but one', [match('tcp', 'dport', 22, '!=')], false],
  ['a comparison', [match('tcp', 'dport', 1024, '>')], false],
  ['a range of senders', [match('ip', 'saddr', { range: ['10.0.0.1', '10.0.0.9'] })], false],
  ['a rate', [{ limit: { rate: 1 } }], false],
])('nftables that accepts only %s is called closed only if that is certain', (_, before, closed) => {
  const place = { family: 'inet', table: 'mine' };
  const nftables = [
    { chain: { ...place, name: 'in', hook: 'input', policy: 'drop' } },
    { rule: { ...place, chain: 'in', expr: [...before, { accept: null }] } },
  ];
  expect(isClosed(parseNftables(JSON.stringify({ nftables })))).toBe(closed);
});
