import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { form, settlesOn } from '../support/cluster.js';
import { Lab } from '../support/lab.js';
import { succeed } from '../support/sandbox.js';
import { MOUNT, replicated, startZfs } from '../support/zfs.js';
import { once, repeat, timed } from './measure.js';

const RUNS = 3;
const SIZES_MIB = [256, 1024];

async function peakOf(node) {
  const { pid } = await node.client.daemon.status({});
  return Math.round(Number(/VmHWM:\s*(\d+)/.exec(await node.sh(`cat /proc/${pid}/status`))[1]) / 1024);
}

/** Kedge and the pipe take turns on the same pools, so that both meet the same machine. */
async function measure(mebibytes) {
  const lab = new Lab(mkdtempSync(join(tmpdir(), 'kedge-bench-')));
  try {
    const { nodes } = await lab.open(2);
    const [n1, n2] = nodes;
    await Promise.all([
      form(nodes),
      ...nodes.map((node) => startZfs(node, { size: `${2 * mebibytes + 512}M` })),
    ]);
    await n1.apply(replicated({ sync: { dst: 'tank/copy', intermediary: false } }));
    await settlesOn(n1, 'db', 'n1');
    await n1.sh(`dd if=/dev/urandom of=${MOUNT}/data bs=1M count=${mebibytes}; zfs snapshot tank/db@plain`);
    const pipe = `${n1.enter.join(' ')} zfs send tank/db@plain | ${n2.enter.join(' ')} zfs receive -u tank/copy`;
    const once = async (work) => {
      const ms = await timed(work);
      await n2.sh('zfs destroy -r tank/copy');
      return ms;
    };
    const before = await Promise.all(nodes.map(peakOf));
    const pairs = await repeat(RUNS, async () => [
      await once(() => n1.ok('db', 'sync')),
      await once(() => succeed(['sh', '-ec', pipe], { env: lab.env })),
    ]);
    const [sender, receiver] = await Promise.all(nodes.map(peakOf));
    console.log(
      `\npeak memory for ${mebibytes} MiB: sender ${sender} MiB, receiver ${receiver} MiB (${before.join(' and ')} before)`,
    );
    return pairs;
  } finally {
    await lab.close();
    rmSync(lab.folder, { recursive: true, force: true });
  }
}

export const benchmarks = SIZES_MIB.map((mebibytes) => {
  const pairs = once(() => measure(mebibytes));
  const side = (index) => async () => (await pairs()).map((pair) => pair[index]);
  return {
    name: `sync.zfs of ${mebibytes} MiB`,
    kedge: side(0),
    // 70% of its speed.
    beside: [{ name: 'zfs send | zfs receive', targetRatio: 1.43, measure: side(1) }],
  };
});
