import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { sandbox } from '../support/fixtures.js';

async function takenAddress() {
  const server = createServer();
  onTestFinished(() => void server.close());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

test('a restart onto an address that is taken leaves the daemon running', async () => {
  const [box, taken] = [sandbox(), await takenAddress()];
  await box.ok('daemon', 'start', '--metrics-listen', '127.0.0.1:0');
  const { pid, metricsAddress } = await box.client.daemon.status({});
  for (const [flag, address, why] of [
    ['--listen', taken, 'it is in use'],
    ['--metrics-listen', taken, 'it is in use'],
    ['--webhook-listen', taken, 'it is in use'],
    ['--webhook-listen', metricsAddress, "another of the daemon's listeners needs that port"],
  ])
    expect(await box.run('daemon', 'restart', flag, address)).toMatchObject({
      code: 1,
      stderr: `error: cannot listen on ${address}: ${why}; the daemon was left running\n`,
    });
  expect((await box.client.daemon.status({})).pid).toBe(pid);

  // The daemon's own port is not taken.
  await box.ok('daemon', 'restart', '--metrics-listen', '127.0.0.1:0', '--webhook-listen', metricsAddress);
  expect(await box.ok('daemon', 'status')).toContain(`${metricsAddress}/hooks/`);
});

test('a restart that ends with no daemon says so', async () => {
  const [box, taken] = [sandbox(), await takenAddress()];
  expect(await box.run('daemon', 'restart', '--webhook-listen', taken)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/cannot take webhooks.*no daemon is running now.*`kedge daemon start`/s),
  });
  expect((await box.run('daemon', 'running')).code).toBe(1);
});
