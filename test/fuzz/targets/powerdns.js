// The socket for PowerDNS, over a real connection. Each line must get one line of JSON.
import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { PowerDnsBackend } from '../../../src/dns/powerdns.js';
import { createHost } from '../../../src/host/host.js';
import { makePrivateFolder } from '../../../src/host/system/files.js';
import { resolvePaths } from '../../../src/host/system/paths.js';
import { many, words } from '../inputs.js';
import { assertClear, REFUSED } from '../oracle.js';
import { name, zone } from '../zone.js';

const LONGEST_REQUEST = 64 * 1024;

const parameter = (usual) =>
  fc.oneof({ weight: 9, arbitrary: usual }, { weight: 1, arbitrary: fc.jsonValue({ maxDepth: 2 }) });
const request = fc.record({
  method: parameter(
    words(
      'initialize lookup lookup list getAllDomains getDomainInfo getDomainMetadata getAllDomainMetadata valueOf',
    ),
  ),
  parameters: parameter(
    fc.record({
      qname: parameter(name),
      qtype: parameter(words('ANY A aaaa SRV PTR SOA NS')),
      zonename: parameter(name),
      name: parameter(name),
      kind: parameter(words('ALLOW-AXFR-FROM PRESIGNED')),
    }),
  ),
});
const grammar = many(
  request.map((value) => JSON.stringify(value)),
  '\n',
  3,
);

async function serve() {
  const paths = resolvePaths({ KEDGE_ROOT: join(process.env.KEDGE_SANDBOX, String(process.pid)) });
  makePrivateFolder(paths.run);
  const { endpoints, message } = await new PowerDnsBackend(zone, createHost(paths)).settle({});
  assert.equal(endpoints.length, 1, message);
  return endpoints[0];
}

let serving;

async function exchange(input) {
  serving ??= serve();
  const socket = connect(await serving).setEncoding('utf8');
  let replies = '';
  // It hangs up on a line that is too long, perhaps while that is still being sent.
  socket
    .on('error', () => {})
    .on('data', (text) => {
      replies += text;
    });
  await new Promise((resolve) => socket.end(input).on('close', resolve));
  return replies
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

async function check(input) {
  const lines = input.split('\n');
  const replies = await exchange(input);
  for (const reply of replies) {
    assert.ok('result' in reply);
    reply.log?.forEach(assertClear);
  }
  if (lines.every(({ length }) => length <= LONGEST_REQUEST))
    assert.equal(replies.length, lines.filter((line) => line.trim()).length);
  return replies.some(({ result }) => result) ? undefined : REFUSED;
}

const extremes = [
  () => '['.repeat(LONGEST_REQUEST),
  () => JSON.stringify({ method: 'lookup', parameters: { qtype: 'ANY', qname: '1'.repeat(65_000) } }),
  () => JSON.stringify({ method: 'list', parameters: { zonename: '1.'.repeat(32_000) } }),
  () => 'x'.repeat(100 * LONGEST_REQUEST),
];

export const target = { grammar, limit: LONGEST_REQUEST, check, extremes };
