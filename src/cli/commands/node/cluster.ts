import { readFileSync } from 'node:fs';
import { currentCondition } from '../../../../crds/conditions.js';
import { type Node, nodeKind } from '../../../../crds/node.js';
import type { KedgeClient } from '../../../client/client.js';
import { describeKnownEtcd, isKnownEtcd } from '../../../cluster/etcd/etcd-program.js';
import { describeLostAddress } from '../../../cluster/peers/ports.js';
import { parseAddress } from '../../../config/language/address.js';
import { hasCode, invalid, KedgeError, messageOf } from '../../../errors.js';
import type { ClusterMember, DescribeResponse } from '../../../gen/kedge/v1/cluster_service.js';
import { readBounded } from '../../../manifest/sources.js';
import { decodeText } from '../../../manifest/text.js';
import { canonicalAddress } from '../../../util/ip/address.js';
import { groupBy } from '../../../util/records.js';
import { formatDuration, monotonicNow, sleep } from '../../../util/time.js';
import { type Cli, Reported, UsageError } from '../../context.js';
import { confirm } from '../../output/prompt.js';
import { type RenderOptions, rendererFor } from '../../output/render.js';
import { formatTable } from '../../output/table.js';
import { print, tell } from '../../output/terminal.js';
import { start } from './daemon.js';

const SETTLE_MS = 60_000;
const TWO_VOTERS =
  'with two voters nothing fails over by itself; declare stonith devices, or add a third node or a witness with --witness';
const POLL_MS = 50;
/** A handover has the deadlines that the services declare. */
const LONG_CALL_MS = 24 * 3_600_000;
const MOST_VOTERS = 5;

interface AddressOptions {
  address: string;
  port?: number;
}

interface InitOptions extends AddressOptions {
  etcd?: string;
  etcdCa?: string;
  etcdCert?: string;
  etcdKey?: string;
}

/** On this host, forming a cluster starts the daemon if need be. */
async function runningClient(cli: Cli): Promise<KedgeClient> {
  const client = await cli.client();
  await client.daemon.status({}).catch((error: unknown) => {
    if (!client.isLocal || !hasCode(error, 'unavailable')) throw error;
    return start(cli, {});
  });
  return client;
}

/** Follows the daemon through its change of store. `lack` says what is not so yet. */
async function untilSettled(
  client: KedgeClient,
  lack: (view: DescribeResponse) => string | undefined,
): Promise<DescribeResponse> {
  for (const giveUpAt = monotonicNow() + SETTLE_MS; ; await sleep(POLL_MS)) {
    const view = await client.cluster
      .describe({ isBrief: true })
      .catch((error: unknown) => (hasCode(error, 'unavailable') ? undefined : Promise.reject(error)));
    if (view?.lastFailure) throw new KedgeError('precondition', view.lastFailure);
    const missing = view && !view.isChanging ? lack(view) : 'the daemon has not come back';
    if (view && !missing) return view;
    if (monotonicNow() > giveUpAt)
      throw new KedgeError('timeout', `${missing}; see \`kedge cluster status\` and the daemon's log`);
  }
}

const selfIn = ({ members, node }: DescribeResponse): ClusterMember | undefined =>
  members.find(({ name }) => name === node);

function lackOfMembership(view: DescribeResponse): string | undefined {
  const self = selfIn(view);
  if (self?.state !== 'up' || !view.mayRun)
    return 'this node is admitted, but it and the voters do not hear each other; check that its five ports are open';
  const isVoteDue = !self.isVoter && view.members.filter(({ isVoter }) => isVoter).length < MOST_VOTERS;
  return isVoteDue || !view.leader ? 'this node is a member, but has not become a voter' : undefined;
}

function readPem(file: string | undefined): string | undefined {
  try {
    return file && decodeText(readFileSync(file));
  } catch (error) {
    throw invalid(`cannot read ${file}: ${messageOf(error)}`);
  }
}

export async function init(
  cli: Cli,
  { address, port, etcd: urls, etcdCa, etcdCert, etcdKey }: InitOptions,
): Promise<void> {
  if (!urls && (etcdCa || etcdCert || etcdKey))
    throw new UsageError('the certificates of an etcd go with --etcd');
  if (!etcdCert !== !etcdKey) throw new UsageError('--etcd-cert and --etcd-key go together');
  const etcd =
    urls === undefined
      ? undefined
      : {
          urls: urls.split(/[\s,]+/).filter(Boolean),
          ca: readPem(etcdCa),
          certificate: readPem(etcdCert),
          key: readPem(etcdKey),
        };
  const client = await runningClient(cli);
  await client.cluster.init({ address, port, etcd });
  const { node } = await untilSettled(client, lackOfMembership);
  tell(`${node} is now a cluster of one; for more nodes, run \`kedge cluster token\``);
}

export async function token(cli: Cli, { ttl }: { ttl?: number }): Promise<void> {
  if (ttl === 0) throw new UsageError('--ttl must be more than 0');
  const made = await (await cli.client()).cluster.createJoinToken({ lifetimeMs: ttl && Math.ceil(ttl) });
  print(made.token);
  tell(`until ${made.expiresAt}, on each new node: kedge cluster join TOKEN --address IP`);
}

export async function join(
  cli: Cli,
  word: string,
  { address, port, witness }: AddressOptions & { witness?: boolean },
): Promise<void> {
  const given = word === '-' ? decodeText(await readBounded(process.stdin)) : word;
  const client = await runningClient(cli);
  await client.cluster.join({ token: given, address, port, witness });
  const view = await untilSettled(client, lackOfMembership);
  const voters = view.members.filter(({ isVoter }) => isVoter).length;
  tell(`${view.node} has joined; the cluster has ${view.members.length} nodes, of which ${voters} vote`);
  if (voters === 2) tell(TWO_VOTERS);
}

export async function leave(
  cli: Cli,
  node: string | undefined,
  { force }: { force?: boolean },
): Promise<void> {
  const client = await cli.client();
  const before = await client.cluster.describe({ isBrief: true });
  await client.cluster.leave({ node, force }, { timeoutMs: LONG_CALL_MS });
  if (node && node !== before.node) return tell(`${node} is removed`);
  await untilSettled(client, ({ isClustered }) => (isClustered ? 'the node is still a member' : undefined));
  tell(
    `${before.node} is on its own, ${before.members.map(({ name }) => name).join() === before.node ? 'with all the objects' : 'with no objects'}`,
  );
}

export async function readdress(cli: Cli, { address }: { address: string }): Promise<void> {
  const client = await runningClient(cli);
  await client.cluster.readdress({ address });
  const view = await untilSettled(client, (latest) =>
    parseAddress(selfIn(latest)?.address ?? '')?.host !== canonicalAddress(address)
      ? 'this node has its new address, and will tell the others once the cluster has a quorum'
      : undefined,
  );
  tell(`${view.node} is now at ${selfIn(view)?.address}`);
}

export async function powerStatus(
  cli: Cli,
  node: string | undefined,
  options: RenderOptions & { node?: string },
): Promise<void> {
  const render = rendererFor(options);
  const client = await cli.client();
  const { reports } = await client.cluster.askPower(
    { node: node ?? options.node },
    { timeoutMs: LONG_CALL_MS },
  );
  const rows = reports.map(({ node: name, device, power, error }) => [
    name,
    device,
    power || `unknown: ${error}`,
  ]);
  render({ items: reports }, () => formatTable([['NODE', 'DEVICE', 'POWER'], ...rows]));
  if (reports.some(({ error }) => error)) throw new Reported();
}

export async function fence(cli: Cli, node: string | undefined, options: { node?: string }): Promise<void> {
  const victim = node ?? options.node;
  if (!victim) throw new UsageError('name the node to power off: kedge node fence --node NAME');
  const { device } = await (await cli.client()).cluster.fence({ node: victim }, { timeoutMs: LONG_CALL_MS });
  tell(`${victim} is fenced, through ${device}`);
}

export async function recover(cli: Cli, { yes }: { yes?: boolean }): Promise<void> {
  const client = await cli.client();
  const { members, node } = await client.cluster.describe({ isBrief: true });
  const unheard = members
    .filter(({ name, links }) => name !== node && !links.some((link) => link.receives || link.sends))
    .map(({ name }) => name);
  const question = `If ${unheard.join(' or ')} still runs, services will run twice. Is it surely off?`;
  if (unheard.length > 0 && process.stdin.isTTY && !yes && !(await confirm(question)))
    throw new KedgeError('precondition', 'nothing was done');
  const { down } = await client.cluster.recover({}, { timeoutMs: LONG_CALL_MS });
  tell(
    `${node} goes on${down.length > 0 ? ` without ${down.join(', ')}` : ''}; the others rejoin by themselves`,
  );
}

function rowOf(member: ClusterMember, view: DescribeResponse): string[] {
  const { name, address, state, isVoter, isWitness, etcd, epoch, votes, links } = member;
  const roles = [isWitness && 'witness', isVoter && 'voter', name === view.leader && 'leader'].filter(
    Boolean,
  );
  const heard = links.map((link) => `${link.name} ${link.receives && link.sends ? 'up' : 'down'}`);
  const refusals = votes.length > 0 && state !== 'evicted' ? ` (refused by ${votes.join(', ')})` : '';
  return [
    name,
    address,
    state + (member.isConfirmedDown ? ' (off)' : refusals) + (member.hasLostAddress ? ' (address lost)' : ''),
    roles.join(',') || '-',
    etcd || '-',
    String(epoch),
    name === view.node ? 'this node' : heard.join(', '),
  ];
}

function fencingOf({ name, stonithDevices, watchdogMs }: ClusterMember): string | [] {
  const ways = [
    ...stonithDevices,
    ...(watchdogMs > 0 ? [`a watchdog of ${formatDuration(watchdogMs)}`] : []),
  ];
  return ways.length > 0 ? `${name} by ${ways.join(', ')}` : [];
}

function storeOf({ externalEtcd, members, etcdProgram }: DescribeResponse): string {
  if (externalEtcd.length > 0) return `etcd at ${externalEtcd.join(', ')}`;
  const versions = [...groupBy(members, ({ etcdVersion }) => etcdVersion)]
    .filter(([version]) => version)
    .map(([version, nodes]) => `${version} on ${nodes.map(({ name }) => name).join(', ')}`);
  return ['etcd on the voters', ...versions, ...(etcdProgram ? [`this node runs ${etcdProgram}`] : [])].join(
    '; ',
  );
}

function warningsOf(view: DescribeResponse): string[] {
  const voters = view.members.filter(({ isVoter }) => isVoter);
  return [
    view.storeError,
    !selfIn(view) &&
      'this node has been removed from the cluster; `kedge cluster leave` makes it a lone node',
    !view.mayRun && 'this node does not hear from enough voters, so it runs no failover service',
    view.etcdFault && `this node cannot run etcd: ${view.etcdFault}`,
    view.pairNote,
    !view.pairNote &&
      voters.length === 2 &&
      voters.some(({ name, stonithDevices }) => name !== view.node && stonithDevices.length === 0) &&
      TWO_VOTERS,
    ...view.members.flatMap(
      ({ name, address, hasLostAddress, etcdVersion, stonithObstacle, watchdogFault }) => [
        hasLostAddress && describeLostAddress(name, { address: parseAddress(address)?.host ?? '' }),
        etcdVersion &&
          !isKnownEtcd(etcdVersion) &&
          `${name} runs etcd ${etcdVersion}, and Kedge knows only ${describeKnownEtcd()}`,
        stonithObstacle && `${name} is not known to be off, as ${stonithObstacle}`,
        watchdogFault && `the watchdog of ${name} does not work: ${watchdogFault}`,
      ],
    ),
  ].filter((warning) => typeof warning === 'string' && warning !== '') as string[];
}

export async function status(cli: Cli, options: RenderOptions): Promise<void> {
  const render = rendererFor(options);
  const view = await (await cli.client()).cluster.describe({});
  const facts = [
    ['Store:', storeOf(view)],
    ['Timing:', `keepalive ${formatDuration(view.keepaliveMs)}, deadtime ${formatDuration(view.deadtimeMs)}`],
    ['Fencing:', view.members.flatMap(fencingOf).join('; ') || 'each node fences itself'],
  ];
  const table = [
    ['NODE', 'ADDRESS', 'STATE', 'ROLES', 'ETCD', 'EPOCH', 'LINKS'],
    ...view.members.map((member) => rowOf(member, view)),
  ];
  const alone = `${view.node} is in no cluster; \`kedge cluster init\` founds one`;
  render(view, () => (view.isClustered ? `${formatTable(table)}\n\n${formatTable(facts)}` : alone));
  for (const warning of view.isClustered ? warningsOf(view) : []) tell(`warning: ${warning}`);
  if (view.storeError) throw new Reported();
  if (!view.members.some(({ state }) => state === 'evicted')) return;
  for (const node of await (await cli.client()).list<Node>({ kind: nodeKind.name })) {
    if (currentCondition(node)?.reason === 'KeptOut')
      tell(`warning: ${node.metadata.name}: ${node.status?.message}`);
  }
}
