import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { testNeeding } from '../support/needs.js';
import { listeningDaemon } from '../support/remote.js';
import { launch, PROJECT, succeed } from '../support/sandbox.js';

const PYTHON = '/usr/bin/python3';

testNeeding(PYTHON, '/usr/lib/python3/dist-packages/grpc_tools')(
  'the Python example, generated as the docs say, applies, watches and deletes',
  async () => {
    const { box, server, ca, login } = await listeningDaemon();
    const [generate] = /^\S*python3 -m grpc_tools.*$/m.exec(
      readFileSync(join(PROJECT, 'docs/api.md'), 'utf8'),
    );
    mkdirSync(box.path('gen'));
    await succeed(['cp', '-r', join(PROJECT, 'proto'), box.folder]);
    await succeed(['sh', '-c', generate], { cwd: box.folder });

    const { token } = await login('ada', ['admin:demo']);
    const env = { ...box.env, PYTHONPATH: box.path('gen'), KEDGE_TOKEN: token };
    const targets = [
      [`unix:${box.root}/var/run/kedge.sock`],
      [server.replace('127.0.0.1', 'localhost'), box.write('ca.crt', ca)],
    ];
    for (const target of targets) {
      const output = await succeed([PYTHON, join(PROJECT, 'examples/python/client.py'), ...target], { env });
      expect(output).toBe('APPLY_OUTCOME_CREATED\nRunning fs#1.\ndeleted\n');
      expect(await box.client.list({ kind: 'svc' })).toEqual([]);
    }
  },
);

test('a client with no protos finds its way by reflection, checks health and reads field errors', async () => {
  const { box, server, ca, login } = await listeningDaemon();
  const { token } = await login('ada', ['root']);
  const env = { ...box.env, NO_PROXY: '*', no_proxy: '*' };
  const buf = [
    join(PROJECT, 'node_modules/.bin/buf'),
    'curl',
    '--protocol',
    'grpc',
    '--cacert',
    box.write('ca.crt', ca),
  ];
  const call = (path, ...options) => launch([...buf, ...options, `https://${server}/${path}`], { env }).ended;

  expect((await call('', '--list-methods')).stdout).toContain('kedge.v1.ObjectService/Apply');
  expect((await call('grpc.health.v1.Health/Check')).stdout).toContain('SERVING');
  const object = {
    apiVersion: 'kedge/v1',
    kind: 'Service',
    metadata: { name: 'web' },
    spec: { state: 'sideways' },
  };
  const { stderr } = await call(
    'kedge.v1.ObjectService/Apply',
    '-H',
    `authorization: Bearer ${token}`,
    '-d',
    JSON.stringify({ documents: [{ object }] }),
  );
  const { code, details } = JSON.parse(stderr);
  expect([code, ...details.map(({ type }) => type)]).toEqual([
    'invalid_argument',
    'google.rpc.BadRequest',
    'kedge.v1.Problem',
  ]);
  expect(Buffer.from(details[0].value, 'base64').toString()).toContain('documents[0].object.spec.state');
});
