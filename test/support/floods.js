import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isFrozen, launch, PROJECT } from './sandbox.js';
import { until } from './until.js';

/** It backtracks without end on a value such as `aaaa…a!` in `env.text`. */
export async function slowSelector(client) {
  for await (const _ of client.config.select({ selectors: ['env.text~^(a|aa|a)*$'] }));
}

const WATCHER = `
const { KedgeClient } = await import(process.argv[1]);
const { count, ...target } = JSON.parse(process.argv[2]);
const streams = Array.from({ length: count }, () => new KedgeClient(target).objects.watch({ filter: { kind: 'cfg' } }));
await Promise.all(streams.map((stream) => stream.next()));
console.log('watching');
const endOf = async (stream) => {
  for await (const _ of stream);
};
console.log(JSON.stringify(await Promise.all(streams.map((stream) => endOf(stream).catch(({ code }) => code)))));
process.exit();`;

/** Opens watches on Configs in a process, and freezes that. Gives the way to thaw it, and learn how each ended. */
export async function freezeWatches(box, target, count) {
  const client = pathToFileURL(join(PROJECT, 'dist/client.js')).href;
  const words = ['--input-type=module', '-e', WATCHER, client, JSON.stringify({ ...target, count })];
  const watcher = launch([process.execPath, ...words], { env: box.env });
  await until(() => watcher.stdout.includes('watching'));
  watcher.child.kill('SIGSTOP');
  await until(() => isFrozen(watcher.child.pid));
  return async () => {
    watcher.child.kill('SIGCONT');
    return JSON.parse((await watcher.ended).stdout.split('\n')[1]);
  };
}
