import { createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { attachLogs } from './evidence.js';
import { Lab } from './lab.js';
import { Sandbox } from './sandbox.js';
import { scratchFolder } from './scratch.js';

export { isRunning, service, simple } from './sandbox.js';
export { until } from './until.js';

/** A sandbox with no daemon yet, cleaned up when the test ends. */
export function sandbox(options, folder = scratchFolder()) {
  const box = new Sandbox(folder, options);
  onTestFinished(({ task }) => {
    attachLogs(task, [box]);
    return box.close();
  });
  return box;
}

export function daemon(options) {
  return sandbox(options).start();
}

/** Hosts in namespaces, with no daemons yet. */
export function lab(count, options) {
  const hosts = new Lab(scratchFolder(), options);
  onTestFinished(({ task }) => {
    attachLogs(task, hosts.nodes);
    return hosts.close();
  });
  return hosts.open(count);
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await new Promise((resolve) => server.once('listening', resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}
