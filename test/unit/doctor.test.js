import { expect, test } from 'vitest';
import { checkCluster } from '../../src/doctor/cluster.js';
import { checkCertificates } from '../../src/doctor/objects.js';

const NOW = Date.parse('2030-01-01T00:00:00Z');
const inDays = (days) => new Date(NOW + days * 86_400_000).toISOString();
const sound = { state: 'up', isVoter: true, links: [], stonithDevices: [], watchdogMs: 0, etcd: 'follower' };

function surveyOf(members, more = {}) {
  const named = members.map((member, at) => ({ ...sound, name: `n${at + 1}`, ...member }));
  const cluster = { isClustered: true, node: 'n1', mayRun: true, externalEtcd: [], members: named };
  return { cluster, nodes: [], instances: [], credentials: [], ...more };
}

const faultsOf = (findings) =>
  findings.filter(({ level }) => level !== 'ok').map(({ level, topic }) => `${level} ${topic}`);

const onSharedDisk = {
  metadata: { namespace: 'root' },
  spec: { node: 'n2', isExclusive: true, config: {}, owner: { kind: 'Volume', name: 'data' } },
  status: { resources: { 'fs#1': { type: 'fs.ext4', shared: true } } },
};
const fenced = { stonithDevices: ['stonith#1'] };
const halfLink = { links: [{ name: 'hb#1', receives: true, sends: false }] };

test.each([
  ['three sound voters', [{}, {}, {}], {}, []],
  ['one voter', [{}], {}, ['note voters']],
  ['two voters, one of which cannot be fenced', [fenced, {}], {}, ['warning voters']],
  ['two voters with stonith', [fenced, fenced], {}, []],
  ['four voters', [{}, {}, {}, {}], {}, ['note voters']],
  ['a dead etcd', [{}, { etcd: 'down' }, {}], {}, ['error voters']],
  ['a link that works one way', [{}, halfLink, {}], {}, ['warning nodes']],
  ['a shared disk and no proof', [{}, {}, {}], { instances: [onSharedDisk] }, ['warning fencing']],
  ['a shared disk and a watchdog', [{}, { watchdogMs: 5000 }, {}], { instances: [onSharedDisk] }, []],
  ['a broken watchdog', [{}, { watchdogFault: 'no such file' }, {}], {}, ['error fencing']],
  ['a failing stonith', [{}, { stonithObstacle: 'it timed out' }, {}], {}, ['error fencing']],
  [
    'mixed versions',
    [{}, {}, {}],
    {
      nodes: ['1', '2'].map((version) => ({
        metadata: { name: `n${version}` },
        status: { version, conditions: [] },
      })),
    },
    ['warning nodes'],
  ],
])('%s', (_, members, more, faults) => {
  expect(faultsOf(checkCluster(surveyOf(members, more)))).toEqual(faults);
});

test.each([
  [31, 91, 15, []],
  [29, 91, 15, ['warning certificates']],
  [-1, 91, 15, ['error certificates']],
  [31, 89, 15, ['warning certificates']],
  [31, 91, -1, ['warning certificates']],
])(
  'with %i days left for a node, %i for the authority and %i for a user',
  (node, authority, user, faults) => {
    const status = { certificateExpiresAt: inDays(node), authorityExpiresAt: inDays(authority) };
    const credentials = [{ metadata: { name: 'c' }, spec: { type: 'certificate', expiresAt: inDays(user) } }];
    const survey = surveyOf([{}], { nodes: [{ metadata: { name: 'n1' }, status }], credentials });
    expect(faultsOf(checkCertificates(survey, NOW))).toEqual(faults);
  },
);
