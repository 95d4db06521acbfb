import { expect, test } from 'vitest';
import { fenceVaultOf } from '../../src/cluster/fencing/fence-vault.js';
import { certificatesIn, signerIn, withSigner, withTrusted } from '../../src/cluster/pki/bundle.js';
import { loginKeysAt } from '../../src/rotation/peer-ca.js';
import {
  atStep,
  etcdTurnOf,
  isBefore,
  newRotation,
  nextMove,
  withAck,
  withObstacle,
} from '../../src/rotation/plan.js';
import { keyringAt } from '../../src/rotation/secrets-key.js';
import { makeAuthority } from '../../src/secrets/certificates.js';
import { newSecretsKey } from '../../src/secrets/keyring.js';
import { sealed } from '../../src/secrets/secret-fields.js';
import { Vault } from '../../src/secrets/vault.js';

const nodes = ['n1', 'n2', 'n3'];
const rotationAt = (step, ...acks) => ({ ...newRotation('id', 'peer-ca'), step, acks });
const movesOf = (rotation, members = nodes) =>
  nodes
    .map((self) => nextMove(rotation, { self, nodes: members, leader: 'n2' }))
    .map(({ type, to }) => to ?? type);

test('the leader begins a step only once every member has acked the one before', () => {
  expect(movesOf(undefined)).toEqual(['rest', 'rest', 'rest']);
  expect(movesOf(rotationAt('accept', 'n1', 'n2'))).toEqual(['wait', 'wait', 'take']);
  expect(movesOf(rotationAt('accept', ...nodes))).toEqual(['wait', 'use', 'wait']);
  expect(movesOf(rotationAt('drop', 'n1', 'n2'), ['n1', 'n2'])).toEqual(['wait', 'done', 'rest']);
  expect(movesOf(rotationAt('done'))).toEqual(['rest', 'rest', 'rest']);
});

test('an ack ends the obstacle, and passes the turn to restart etcd on', () => {
  const held = withObstacle(rotationAt('drop'), 'n3', 'its disk is full');
  const acked = withAck(held, 'n3');
  expect([held.obstacles, acked.obstacles]).toEqual([{ n3: 'its disk is full' }, {}]);
  expect([held, acked].map((rotation) => etcdTurnOf(rotation, ['n3', 'n1']))).toEqual(['n3', 'n1']);
});

test('a finished rotation keeps no wrapped key, and names those who left with one', () => {
  const done = atStep({ ...rotationAt('drop'), wrapped: { n1: 'a', n4: 'b' } }, 'done', nodes);
  expect([done.wrapped, done.departed]).toEqual([{}, ['n4']]);
});

test('positions are ordered by rotation, and then by step', () => {
  const use = { serial: 2, step: 'use' };
  const others = [
    undefined,
    { serial: 1, step: 'done' },
    { serial: 2, step: 'accept' },
    use,
    { serial: 3, step: 'prepare' },
  ];
  expect(others.map((other) => isBefore(other, use))).toEqual([true, true, true, false, false]);
});

/** A node's keyring before a rotation, and after each of its steps. */
function keyringsFrom(first) {
  const [newKey, keyrings] = [newSecretsKey(), [first]];
  for (const step of ['accept', 'use', 'drop']) {
    keyrings.push(keyringAt(step, keyrings.at(-1), newKey));
    expect(keyringAt(step, keyrings.at(-1), newKey)).toEqual(keyrings.at(-1));
  }
  return keyrings;
}

test('nodes one step apart read each other, and nothing derived changes through two rotations', () => {
  const once = keyringsFrom({ secretsKey: newSecretsKey() });
  const vaults = [...once, ...keyringsFrom(once.at(-1)).slice(1)].map(
    (keyring) => new Vault(keyring, 'file'),
  );
  const texts = vaults.map((vault) => vault.seal('pw', 'place'));
  for (const [index, vault] of vaults.entries()) {
    for (const text of texts.slice(Math.max(index - 1, 0), index + 2))
      expect(vault.unseal(text, 'place')).toBe('pw');
    expect(vault.fingerprint(texts[index], 'place')).toBe(texts[0]);
    expect([vault.keyFor('drbd'), ...vault.loginKeysFor('drbd')]).toEqual([
      vaults[0].keyFor('drbd'),
      vaults[0].keyFor('drbd'),
    ]);
  }
  expect([vaults[3].tryUnseal(texts[0], 'place'), vaults[0].tryUnseal(texts[3], 'place')]).toEqual([
    undefined,
    undefined,
  ]);
});

test('an apply changes nothing of a value that has yet to be resealed', () => {
  const [before, , using] = keyringsFrom({ secretsKey: newSecretsKey() }).map(
    (keyring) => new Vault(keyring, 'file'),
  );
  const manifest = { kind: 'Secret', metadata: { name: 'db' }, spec: { data: { pw: 'hunter2' } } };
  const stored = sealed(manifest, undefined, before);
  expect(sealed(manifest, stored, using)).toEqual(stored);
  expect(sealed(manifest, undefined, using)).not.toEqual(stored);
});

test("a guard reads a fence's commands at whatever step it and the daemon are, and the old key no new ones", () => {
  const keyrings = keyringsFrom({ secretsKey: newSecretsKey() });
  const vaults = keyrings.map((keyring) => fenceVaultOf({ ...keyring, key: 'of the node' }));
  const texts = vaults.map((vault) => vault.seal('stop', 'app'));
  for (const guard of vaults) for (const text of texts) expect(guard.unseal(text, 'app')).toBe('stop');
  const old = new Vault(keyrings[0], 'file');
  expect([texts[0], texts[3]].map((text) => old.tryUnseal(text, 'app'))).toEqual(['stop', undefined]);
});

test('the keys for logins go through the same steps', () => {
  expect(loginKeysAt('accept', ['old'], 'new')).toEqual(['old', 'new']);
  expect(loginKeysAt('use', ['old', 'new'], 'new')).toEqual(['new', 'old']);
  expect(loginKeysAt('drop', ['new', 'old'], 'new')).toEqual(['new']);
});

test('a bundle has each authority once, whichever certificate of it is given', async () => {
  const validity = { now: Date.now(), lifetimeMs: 1000 };
  const [old, next] = [await makeAuthority(undefined, validity), await makeAuthority(undefined, validity)];
  const renewed = (await makeAuthority(next, validity)).certificate;
  const both = withTrusted(withTrusted(old.certificate, next.certificate), renewed);
  expect(certificatesIn(both)).toEqual([old.certificate, next.certificate]);
  expect(withSigner(both, renewed)).toBe(renewed + old.certificate);
  expect(signerIn(both)).toBe(old.certificate);
});
