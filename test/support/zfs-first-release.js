import { Zfs } from '../../src/drivers/zfs/zfs.js';

// The two halves of sync.zfs as the first release speaks them, down to what the other half can tell.

/** Sends one new snapshot of each dataset, with no flags. */
export async function sendAsFirstRelease(link, root, snapshot) {
  const zfs = new Zfs(link.signal);
  await zfs.run('snapshot', '-r', '-o', 'kedge:made=sync db sync#1', `${root}@${snapshot}`);
  const datasets = [];
  for (const { name, snapshots } of await zfs.tree(root)) {
    const local = await zfs.get(name, 'recordsize', '-s', 'local');
    datasets.push({
      suffix: name.slice(root.length),
      properties: Object.fromEntries(local.map(({ property, value }) => [property, value])),
      snapshots: snapshots.map(({ name, guid, mark }) => ({ name, guid, mark })),
    });
  }
  await link.say({ isFull: false, datasets });
  for (const { suffix, snapshots } of datasets) {
    const { base } = await link.hear();
    const from = snapshots.find(({ guid }) => guid === base)?.name;
    await link.say({ count: 1 });
    const args = [...(from ? ['-I', `${root}${suffix}@${from}`] : []), `${root}${suffix}@${snapshot}`];
    await zfs.piped(['send', ...args], async ({ stdout, ended }) => {
      await link.pour(stdout);
      await ended;
    });
  }
}

/** Takes whatever comes, and says nothing but the snapshot to start from. */
export async function receiveAsFirstRelease(link, root) {
  const zfs = new Zfs(link.signal);
  for (const { suffix, snapshots, properties } of (await link.hear()).datasets) {
    const name = root + suffix;
    const own = async () => (await zfs.tree(name))[0]?.snapshots ?? [];
    const base = (await own()).findLast(({ guid }) => snapshots.some((one) => one.guid === guid));
    await link.say({ base: base?.guid });
    for (let { count } = await link.hear(); count > 0; count--)
      await zfs.piped(['receive', '-u', name], ({ stdin, ended }) => Promise.all([link.drain(stdin), ended]));
    if (!base) await zfs.set(name, { canmount: 'noauto', atime: 'off', ...properties, 'kedge:owner': 'db' });
    for (const { name: snapshot, guid } of await own()) {
      const mark = snapshots.find((one) => one.guid === guid)?.mark;
      if (mark) await zfs.set(`${name}@${snapshot}`, { 'kedge:made': mark });
    }
  }
}
