import { setMaxListeners } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { LIMITS } from '../../src/limits.js';
import { service, simple, until } from '../support/fixtures.js';
import { freezeWatches, slowSelector } from '../support/floods.js';
import { listeningDaemon } from '../support/remote.js';
import { config } from '../support/volumes.js';

// What these floods cost the daemon in time and memory is measured by test/bench/floods.js.

test('slow selectors past their share of time are refused, and a repair goes ahead of them', async () => {
  const { box, login } = await listeningDaemon();
  const guest = await login('guest', ['guest:root']);
  await box.applyReady(
    service('web', { 'app#1': simple('sleep 1000') }, { env: { text: `${'a'.repeat(40)}!` } }),
  );
  const codes = [];
  const calls = Array.from({ length: 100 }, () => slowSelector(guest).catch(({ code }) => codes.push(code)));
  await until(() => codes.length > 0);
  const [pid] = box.processes('sleep 1000');
  process.kill(pid, 'SIGKILL');
  await until(() => box.processes('sleep 1000').some((other) => other !== pid));
  expect(codes.length).toBeLessThan(50);
  await Promise.all(calls);
  expect([...new Set(codes)]).toEqual(['invalid', 'exhausted']);
  expect((await guest.get({ kind: 'svc', name: 'web' })).metadata.name).toBe('web');
});

test("frozen watches use up only their own caller's room, and are dropped", async () => {
  const { box, server, ca, login } = await listeningDaemon();
  const [guest, other] = [await login('guest', ['guest:root']), await login('other', ['guest:root'])];
  const thaw = await freezeWatches(box, { server, ca, token: guest.token }, 200);
  const seen = [];
  const ending = new AbortController();
  onTestFinished(() => ending.abort());
  (async () => {
    for await (const event of other.watch({ kind: 'cfg' }, { signal: ending.signal })) seen.push(event.type);
  })().catch(() => {});
  await until(() => seen.includes('synced'));
  for (let round = 0; round < 10; round++)
    await box.apply(config('big', { text: `${round}`.repeat(500_000) }));
  await until(() => seen.length === 11);
  await expect(guest.get({ kind: 'cfg', name: 'big' })).rejects.toMatchObject({
    code: 'exhausted',
    message: expect.stringContaining('4 MiB of replies that it has not read'),
  });
  expect(new Set(await thaw())).toEqual(new Set(['exhausted']));
  // Together more than the limit, so each must give its room back.
  for (let count = 0; count < 40; count++)
    expect((await guest.get({ kind: 'cfg', name: 'big' })).spec.data.text).toHaveLength(500_000);
});

test('many watches that read all get every large change, and one more than the limit is refused', async () => {
  const { box, login } = await listeningDaemon();
  const guest = await login('guest', ['guest:root']);
  const ending = new AbortController();
  setMaxListeners(0, ending.signal);
  onTestFinished(() => ending.abort());
  const open = () =>
    guest.objects.watch({ filter: { kind: 'cfg' }, bodyAsJson: true }, { signal: ending.signal });
  const streams = Array.from({ length: LIMITS.callerStreams }, open);
  await Promise.all(streams.map((stream) => stream.next()));
  await expect(open().next()).rejects.toMatchObject({
    code: 'exhausted',
    message: expect.stringContaining('256 open'),
  });
  await box.apply(config('big', { text: 'x'.repeat(200_000) }));
  const nameIn = async (stream) => {
    for await (const { changes } of stream) if (changes.length > 0) return changes[0].object.metadata.name;
  };
  expect(new Set(await Promise.all(streams.map(nameIn)))).toEqual(new Set(['big']));
});
