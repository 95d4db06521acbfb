import { freePort, lab, sandbox, until } from './fixtures.js';

/** Forms a cluster with the three commands that a user types. `nodes` have an `address` and maybe a `port`. */
export async function form(nodes, { witnesses = [], init = [] } = {}) {
  const place = ({ address, port }) => ['--address', address, ...(port ? ['--port', String(port)] : [])];
  const [first, ...others] = nodes;
  await Promise.all(nodes.map((node) => node.run('daemon', 'start')));
  await first.ok('cluster', 'init', ...place(first), ...init);
  const token = (await first.ok('cluster', 'token')).trim();
  await Promise.all(
    others.map((node) =>
      node.ok(
        'cluster',
        'join',
        token,
        ...place(node),
        ...(witnesses.includes(node.name) ? ['--witness'] : []),
      ),
    ),
  );
  await untilWhole(nodes);
  return nodes;
}

export const viewOf = (node) => node.client.cluster.describe({ isBrief: true });

/** Members are listed in the order in which they joined, and `form` lets all but the first race for that. */
export const memberSeenBy = async (node, name) =>
  (await viewOf(node)).members.find((member) => member.name === name);

/** Until every one of these nodes sees all of them up and in reach, with no vote against any. */
export async function untilWhole(nodes) {
  const isWell = ({ state, votes, links, name }, { node }) =>
    state === 'up' &&
    votes.length === 0 &&
    (name === node || links.every((link) => link.sends && link.receives));
  await until(async () => {
    const views = await Promise.all(nodes.map(viewOf));
    return views.every(
      (view) =>
        view.mayRun &&
        view.leader &&
        nodes.every(({ name }) =>
          isWell(
            view.members.find((one) => one.name === name),
            view,
          ),
        ),
    );
  });
}

/** Lone nodes on loopback addresses, which need no root. Each test has addresses of its own. */
export async function loopbackNodes(count) {
  const port = await freePort();
  return Array.from({ length: count }, (_, index) => {
    const node = sandbox();
    const name = `n${index + 1}`;
    node.env.KEDGE_NODE = name;
    // Below the range of outgoing connections.
    return Object.assign(node, {
      name,
      address: `127.${port >> 8}.${port & 255}.${index + 1}`,
      port: 21_220,
    });
  });
}

export async function loopbackCluster(count, options) {
  return form(await loopbackNodes(count), options);
}

/** A cluster in namespaces. Gives the lab, whose `nodes` are its members. */
export async function labCluster(count, options) {
  const hosts = await lab(count, options);
  await form(hosts.nodes, options);
  return hosts;
}

/** The nodes on which a service is up, as one node tells it. */
export async function upOn(node, name) {
  const { instances } = (await node.get(name)).status;
  return Object.keys(instances)
    .filter((host) => instances[host].avail === 'up')
    .sort();
}

/** Waits until the service is ready, and up on just these nodes. */
export async function settlesOn(node, name, ...hosts) {
  let latest;
  await until(async () => {
    latest = await node.get(name);
    const isReady =
      latest.status.observedGeneration === latest.metadata.generation &&
      latest.status.conditions[0].status === 'True';
    return isReady && (await upOn(node, name)).join() === hosts.join();
  }).catch((cause) => {
    throw new Error(`${name} never settled on ${hosts}: ${JSON.stringify(latest?.status)}`, { cause });
  });
  return latest;
}

/**
 * An app that notes in `trace` where it starts. It holds a lock for as long as it lives, so a second copy
 * is caught at whatever instant it starts. A file `fail-NODE` makes it fail there.
 */
export function witnessedApp(box, name = 'web', more = {}) {
  const [lock, trace] = [box.path(`${name}.lock`), box.path(`${name}.trace`)];
  const script = box.write(
    `${name}.sh`,
    `[ -e ${box.path('fail-')}$KEDGE_NODE ] && exit 3
exec 9>>${lock}
flock -n 9 || echo TWICE >>${trace}
echo $KEDGE_NODE >>${trace}
echo running on $KEDGE_NODE
exec sleep 100000
`,
  );
  return { type: 'simple', start: `sh ${script}`, min_uptime: '200ms', ...more };
}
