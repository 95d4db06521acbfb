import { generateKeyPairSync } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { leastRoleFor } from '../../src/access/policy.js';
import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { toWire } from '../../src/wire/objects.js';
import { service, simple, until } from '../support/fixtures.js';
import { filesOf, flag, gitSource, Repository, sourceReaches } from '../support/git.js';
import { listeningDaemon, remoteClient, user } from '../support/remote.js';
import { PROJECT } from '../support/sandbox.js';

const demo = { namespace: 'demo' };
const data = (kind, name, namespace, values) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata: { name, namespace },
  spec: { data: values },
});
const ref = (kind, name = 'web') => ({ ref: { kind, name, ...demo } });
const publicKey = generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({
  type: 'spki',
  format: 'pem',
});

/** From the least to the most. `outsider` is the admin of another namespace. */
const CALLERS = {
  nobody: undefined,
  user: [],
  outsider: ['admin:other'],
  guest: ['guest:demo'],
  operator: ['operator:demo'],
  admin: ['admin:demo'],
  root: ['root'],
};

/** Gets its id once a client is signed on. */
const signedOn = { type: 'ping' };

/** Each RPC, a request, the least caller who gets through, and what they get if it is no success. Stop has to be last. */
const TABLE = [
  ['AccessService/WhoAmI', {}, 'user'],
  ['AccessService/GetPublicKeys', {}, 'user'],
  ['AccessService/CreateToken', { user: 'guest' }, 'root'],
  ['AccessService/CreateCertificate', { user: 'guest', publicKey }, 'root'],
  ['ObjectService/Get', ref('svc'), 'guest'],
  ['ObjectService/Get', { ref: { kind: 'User', name: 'guest' } }, 'root'],
  ['ObjectService/List', { filter: { kind: 'svc' } }, 'outsider'],
  ['ObjectService/Watch', { filter: { kind: 'svc' } }, 'outsider'],
  ['ObjectService/Apply', { documents: [{ object: toWire(flag('new', {}, demo)) }] }, 'admin'],
  ['ObjectService/Apply', { documents: [{ object: toWire(user('me', 'root')) }] }, 'root'],
  ['ObjectService/Delete', { ...ref('svc'), dryRun: true }, 'admin'],
  ['ObjectService/Delete', { ref: { kind: 'User', name: 'guest' }, dryRun: true }, 'root'],
  ['ObjectService/Patch', { ...ref('svc'), patch: '{}' }, 'admin'],
  ['ObjectService/ListKinds', {}, 'user'],
  ['ControllerService/WriteStatus', ref('svc'), 'admin', 'invalid'],
  ['ControllerService/UpdateFinalizers', ref('svc'), 'admin', 'invalid'],
  ['ControllerService/RecordEvent', { ...ref('svc'), reason: 'Seen' }, 'admin'],
  ['ControllerService/AcquireLease', { lease: { name: 'web', ...demo }, durationMs: 1000 }, 'admin'],
  ['ControllerService/ReleaseLease', { lease: { name: 'web', ...demo } }, 'admin'],
  ['ConfigService/Select', { selectors: ['demo/svc/web'] }, 'guest'],
  ['ConfigService/ReadKeywords', ref('svc'), 'guest'],
  [
    'ConfigService/EditKeywords',
    { ...ref('svc'), edits: [{ key: 'comment', operator: '=', value: 'x' }] },
    'admin',
  ],
  ['ConfigService/ReadKey', { ...ref('cfg'), key: 'k' }, 'guest'],
  ['ConfigService/ReadKey', { ...ref('sec'), key: 'k' }, 'admin'],
  ['ConfigService/WriteKeys', { ...ref('sec'), writes: [{ key: 'k', value: Buffer.from('v') }] }, 'admin'],
  ['EndpointService/List', ref('svc'), 'guest'],
  ['EndpointService/Watch', ref('svc'), 'guest'],
  ['LogService/ReadLogs', ref('svc'), 'guest'],
  ['RolloutService/History', ref('svc'), 'guest'],
  ['RolloutService/Resume', ref('svc'), 'operator', 'precondition'],
  ['RolloutService/Pause', ref('svc'), 'operator'],
  ['RolloutService/Undo', { ...ref('svc'), to: 99 }, 'admin', 'not-found'],
  ['ActionService/Refresh', ref('svc'), 'operator'],
  ['ActionService/Act', { ...ref('svc'), action: Action.RESTART }, 'operator'],
  ['ActionService/Act', { ...ref('svc'), action: Action.UNPROVISION }, 'admin'],
  ['TaskService/ListRuns', ref('svc'), 'guest'],
  ['TaskService/ReadOutput', { ...ref('svc'), id: 'none' }, 'guest', 'not-found'],
  ['NotifierService/Test', { name: 'none' }, 'root', 'not-found'],
  ['SourceService/Sync', { ref: { name: 'prod' } }, 'root'],
  ['SourceService/Preview', { ref: { name: 'prod' }, folder: {} }, 'root'],
  ['ClusterService/Describe', {}, 'root'],
  ['ClusterService/Init', { etcd: { urls: [] } }, 'root', 'invalid'],
  ['ClusterService/Join', {}, 'root', 'precondition'],
  ['ClusterService/CreateJoinToken', {}, 'root', 'precondition'],
  ['ClusterService/Leave', {}, 'root', 'precondition'],
  ['ClusterService/Readdress', {}, 'root', 'precondition'],
  ['ClusterService/AskPower', {}, 'root', 'precondition'],
  ['ClusterService/Fence', {}, 'root', 'precondition'],
  ['ClusterService/Recover', {}, 'root', 'precondition'],
  ['ActionService/Act', { ref: { kind: 'Node', name: 'n1' }, action: Action.UNFREEZE }, 'root'],
  ['HeartbeatService/SignOn', {}, 'root'],
  ['HeartbeatService/Send', signedOn, 'root'],
  ['HeartbeatService/SetFilter', signedOn, 'root'],
  ['HeartbeatService/ListNodes', {}, 'root'],
  ['HeartbeatService/ListLinks', { node: 'n1' }, 'root'],
  ['HeartbeatService/GetParameters', {}, 'root'],
  ['HeartbeatService/GetParameter', { name: 'deadtime' }, 'root'],
  ['HeartbeatService/GetResourceState', {}, 'root'],
  ['PoolService/Measure', {}, 'root'],
  ['PoolService/ForceCopy', { name: 'r0' }, 'root', 'not-found'],
  ['PoolService/DiscardCopy', { name: 'r0' }, 'root', 'not-found'],
  ['RecoveryService/Backup', {}, 'root'],
  ['RecoveryService/Restore', [{ data: Buffer.from('no backup') }], 'root', 'invalid'],
  ['RecoveryService/RenewCertificate', {}, 'root', 'precondition'],
  ['RecoveryService/Rotate', { key: 'peer-ca' }, 'root', 'precondition'],
  ['RecoveryService/DescribeRotation', {}, 'root'],
  ['DaemonService/Status', {}, 'outsider'],
  ['DaemonService/Usage', {}, 'outsider'],
  ['DaemonService/DumpDns', {}, 'root'],
  ['DaemonService/Stop', {}, 'root'],
];

async function outcomeOf(client, rpc, request) {
  const [serviceName, method] = rpc.split('/');
  const stubs = {
    ObjectService: 'objects',
    ControllerService: 'controllers',
    LogService: 'logs',
    ActionService: 'actions',
    SourceService: 'sources',
    PoolService: 'pools',
    EndpointService: 'endpoints',
    RolloutService: 'rollouts',
    NotifierService: 'notifiers',
    TaskService: 'tasks',
  }[serviceName];
  const calls = client[stubs ?? serviceName.replace('Service', '').toLowerCase()];
  const reply = (calls.rpc ?? calls)[method[0].toLowerCase() + method.slice(1)](request);
  try {
    await (reply.next ? reply.next().then(() => reply.return()) : reply);
    return 'ok';
  } catch (error) {
    return error.code;
  }
}

test('the table has every RPC of the protos, and one that the policy does not list is for root', () => {
  const folder = join(PROJECT, 'proto/kedge/v1');
  const declared = readdirSync(folder).flatMap((file) => {
    const text = readFileSync(join(folder, file), 'utf8');
    return [...text.matchAll(/^ +rpc (\w+)/gm)].map(
      ([, method]) => `${/^service (\w+)/m.exec(text)[1]}/${method}`,
    );
  });
  expect(new Set(TABLE.map(([rpc]) => rpc))).toEqual(new Set(declared));
  expect(leastRoleFor('kedge.v1.ObjectService/Brandnew')).toBe('root');
});

test('every RPC lets in exactly the roles that the table gives', async () => {
  const { box, server, ca, login } = await listeningDaemon();
  await box.applyReady(flag('web', {}, demo));
  await box.apply(
    data('Config', 'web', 'demo', { k: 'v' }),
    data('Secret', 'web', 'demo', { k: 'v' }),
    gitSource('prod', box.path('none')),
  );
  const clients = new Map();
  for (const [name, grants] of Object.entries(CALLERS))
    clients.set(name, grants ? await login(name, grants) : remoteClient({ server, ca }));

  signedOn.clientId = (await box.client.heartbeat.rpc.signOn({ group: 'g' }).next()).value.signedOn.clientId;

  const ranks = Object.keys(CALLERS);
  const [seen, wanted] = [[], []];
  for (const [index, [rpc, request, least, outcome = 'ok']] of TABLE.entries()) {
    for (const [name, client] of clients) {
      const refusal = name === 'nobody' ? 'unauthenticated' : 'denied';
      wanted.push(
        `${index} ${rpc} ${name}: ${ranks.indexOf(name) >= ranks.indexOf(least) ? outcome : refusal}`,
      );
      seen.push(`${index} ${rpc} ${name}: ${await outcomeOf(client, rpc, request)}`);
    }
  }
  expect(seen).toEqual(wanted);
});

test('lists, selectors and watches show only what the caller may see', async () => {
  const { box, login } = await listeningDaemon();
  const [guest, everywhere] = [await login('gail', ['guest:demo']), await login('eve', ['admin:*'])];
  await box.applyReady(
    flag('hidden', {}, { namespace: 'aaa' }),
    flag('web', {}, demo),
    flag('hidden', {}, { namespace: 'zzz' }),
  );
  await box.apply(data('Secret', 'safe', 'system', { pw: 'x' }));
  const namespaces = async (client, kind) => [
    ...new Set((await client.list({ kind })).map(({ metadata }) => metadata.namespace)),
  ];
  for (const kind of ['svc', 'instance', 'event']) expect(await namespaces(guest, kind)).toEqual(['demo']);
  for (const kind of ['user', 'token', 'node', 'cluster', 'sec'])
    expect(await namespaces(everywhere, kind)).toEqual([]);
  expect(JSON.stringify(await everywhere.list({ kind: 'event' }))).not.toContain('gail');
  expect(await guest.select({ selectors: ['**'] })).toHaveLength(1);
  expect((await guest.objects.list({ filter: { kind: 'svc' }, pageSize: 1 })).nextPageToken).toBe('');
  for (const name of ['hidden', 'absent'])
    await expect(guest.get({ kind: 'svc', namespace: 'aaa', name })).rejects.toMatchObject({
      code: 'denied',
    });

  const seen = new Set();
  for await (const { type, object } of guest.watch({ kind: 'svc' })) {
    if (type === 'synced')
      await box.apply(flag('later', {}, { namespace: 'aaa' })).then(() => box.apply(flag('last', {}, demo)));
    else seen.add(`${object.metadata.namespace}/${object.metadata.name}`);
    if (seen.has('demo/last')) break;
  }
  expect([...seen]).toEqual(['demo/web', 'demo/last']);
});

const hostWork = (box) => `touch ${box.path('reached')}`;

/** Specs that would reach the host or the safe, by every spelling. */
function escapes(box) {
  const touch = hostWork(box);
  const flagWith = (keywords, spec) => ({ ...spec, resources: { 'fs#1': { type: 'flag', ...keywords } } });
  return [
    { resources: { 'app#1': simple(touch) } },
    { resources: { 'app#1': { start: touch } } },
    { resources: { 'app#1': { script: '/bin/true', disable: true, 'disable@n1': false } } },
    { resources: { 'task#1': { command: touch, schedule: '@1s' } } },
    { resources: { 'fs#1': { type: 'directory', path: box.path('reached') } } },
    { resources: { 'container#1': { image: 'x', privileged: true } } },
    flagWith({ pre_start: touch }),
    flagWith({ blocking_post_start: touch }),
    flagWith({ 'pre_start@n1': touch }),
    flagWith({ 'pre_start@nodes': touch }),
    flagWith({ 'pre_start@later-node': touch }),
    flagWith({ PRE_START: touch }),
    flagWith({ 'type@n1': 'directory', path: box.path('reached') }),
    flagWith(
      { type: '{env.type}', 'path@n1': box.path('reached') },
      { env: { type: 'flag', 'type@n1': 'directory' } },
    ),
    flagWith({ pre_start: '{env.command}' }, { env: { command: '', 'command@n1': touch } }),
    flagWith({}, { pre_start: touch }),
    flagWith({}, { 'blocking_pre_start@n1': touch }),
    flagWith({}, { pre_monitor_action: touch }),
    flagWith({}, { monitor_action: 'crash' }),
    flagWith({}, { stonith: true }),
    service('web', { 'stonith#1': { target: 'ilo' } }, {}, demo),
    flagWith({}, { env: { leak: '{safe://pw}' } }),
    flagWith({}, { comment: '{safe://pw}' }),
    { type: 'directory', resources: { 'fs#1': { path: box.path('reached') } } },
    { resources: { 'fs#1': { type: 'flag', subset: 'a' }, 'subset#fs:a': { pre_start: touch } } },
  ];
}

test('a namespace admin reaches the host by no spelling, in an apply or through a GitSource', async () => {
  const { box, login } = await listeningDaemon();
  const admin = await login('ada', ['admin:demo']);
  const manifestOf = (spec) => ({ ...flag('web', {}, demo), spec });
  const accepted = [];
  for (const spec of escapes(box)) {
    for (const lenient of [false, true]) {
      const outcome = await admin.apply([{ manifest: manifestOf(spec), lenient }]).catch((error) => error);
      if (!['denied', 'invalid'].includes(outcome.code)) accepted.push(spec);
    }
  }
  expect(accepted).toEqual([]);

  const repo = new Repository(box);
  await repo.commit(filesOf(flag('fine', {}, demo)));
  await box.apply(gitSource('team', repo.path, { role: undefined, namespaces: ['demo'] }));
  await sourceReaches(box, 'team', 'ready');
  const trespasses = [
    flag('web'),
    flag('web', {}, { namespace: 'other' }),
    user('web', 'root'),
    gitSource('web', repo.path),
    gitSource('team', repo.path),
  ];
  for (const manifest of [...escapes(box).map(manifestOf), ...trespasses]) {
    const commit = await repo.commit({ 'web.yaml': manifest });
    await box.client.sources.sync({ ref: { name: 'team' } });
    expect(await sourceReaches(box, 'team', 'InvalidRevision')).toMatchObject({ attemptedRevision: commit });
  }
  await expect(admin.apply([{ manifest: gitSource('mine', repo.path) }])).rejects.toMatchObject({
    code: 'denied',
  });
  expect([await box.ok('*', 'ls'), box.exists('reached')]).toEqual(['demo/svc/fine\n', false]);
});

test("nor by set, by a value that flows into root's command, or by a variable", async () => {
  const { box, login } = await listeningDaemon();
  const admin = await login('ada', ['admin:demo']);
  await box.apply(data('Config', 'vars', 'demo', { PORT: '80' }));
  const resources = {
    'app#1': simple('sleep {env.seconds}', { configs_environment: 'vars/*' }),
    'task#1': { command: 'true' },
  };
  await box.applyReady(flag('own', {}, demo), service('roots', resources, { env: { seconds: 1000 } }, demo));
  const set = (name, key, value, more) =>
    admin.config.editKeywords({ ...ref('svc', name), edits: [{ key, operator: '=', value }], ...more });
  const touch = hostWork(box);
  const attempts = [
    () => set('own', 'fs#1.pre_stop', touch),
    () => set('own', 'fs.pre_stop@n1', touch),
    () => set('own', 'pre_stop', touch, { resources: { rid: 'fs' } }),
    () => set('own', 'app#1.start', touch),
    () => set('roots', 'app#1.start', touch),
    () => set('roots', 'env.seconds', `1; ${touch}`),
    () => set('roots', 'env.seconds@n1', `1; ${touch}`),
    () => set('roots', 'user', 'root'),
    () =>
      admin.config.writeKeys({
        ...ref('cfg', 'vars'),
        writes: [{ key: 'BASH_ENV', value: Buffer.from(`$(${touch})`) }],
      }),
    async () => {
      for await (const _ of admin.actions.act({
        ...ref('svc', 'roots'),
        action: Action.RUN,
        environment: { BASH_ENV: 'x' },
      }));
    },
  ];
  for (const attempt of attempts)
    await expect(attempt(), String(attempt)).rejects.toMatchObject({ code: 'denied' });
  await admin.apply([
    { manifest: data('Config', 'unread', 'demo', { BASH_ENV: 'x' }) },
    { manifest: data('Secret', 'vars', 'demo', { BASH_ENV: 'x' }) },
  ]);
  await set('own', 'env.note', 'mine');
  await set('roots', 'state', 'stopped');
  await until(() => box.processes('sleep 1000').length === 0);
  expect(box.exists('reached')).toBe(false);
});

test("nor does a namespace admin read another namespace's secrets, or the cluster's", async () => {
  const { box, login } = await listeningDaemon();
  const admin = await login('ada', ['admin:demo']);
  await box.apply(
    data('Secret', 'db', 'other', { pw: 'hunter2' }),
    data('Secret', 'safe', 'system', { pw: 'hunter2' }),
  );
  await box.ok('cluster', 'set', '--kw', 'cluster.secret=hunter2hunter2hunter2hunter2hunt');
  const theirs = { kind: 'sec', namespace: 'other', name: 'db' };
  const stored = await box.client.get(theirs);
  const evaluating = (env) => async () => {
    await admin.apply([{ manifest: flag('web', { env }, demo) }]);
    return [
      await admin.config.readKeywords({ ...ref('svc'), keys: ['env.leak'], evaluate: true }),
      await box.reaches('web', 'ready', 'demo'),
    ];
  };
  const attempts = [
    () => admin.config.readKey({ ref: theirs, key: 'pw' }),
    () => admin.config.readKey({ ...ref('sec', '../other/db'), key: 'pw' }),
    () =>
      admin.config.writeKeys({
        ref: theirs,
        writes: [{ key: 'pw', value: Buffer.from('x'), onlyIfValue: Buffer.from('hunter2') }],
      }),
    () => admin.apply([{ manifest: stored }], { dryRun: true }),
    () => admin.apply([{ manifest: { ...stored, metadata: { name: 'db', ...demo } } }]),
    () => admin.config.readKeywords({ ref: { kind: 'Cluster', name: 'cluster' }, keys: ['cluster.secret'] }),
    () =>
      admin.apply([
        {
          manifest: service(
            'web',
            { 'app#1': simple('env', { secrets_environment: 'other/sec/db/pw' }) },
            {},
            demo,
          ),
        },
      ]),
    evaluating({ leak: '{safe://pw}' }),
  ];
  for (const attempt of attempts)
    await expect(attempt(), String(attempt)).rejects.toMatchObject({
      code: expect.stringMatching(/denied|invalid/),
    });
  for (const env of [
    { leak: '{{env.a}{env.b}}', a: 'sa', b: 'fe://pw' },
    { leak: '{cluster.secret}' },
    { leak: '{node.secret}' },
  ]) {
    const answer = await evaluating(env)().catch((error) => error.message);
    expect(JSON.stringify(answer)).not.toContain('hunter2');
  }
});
