import { currentCondition } from '../../crds/conditions.js';
import { hasSharedDisk } from '../../crds/first-release.js';
import type { Instance } from '../../crds/instance.js';
import { describeKnownEtcd, isKnownEtcd } from '../cluster/etcd/etcd-program.js';
import { isStonithSection } from '../config/keywords/stonith.js';
import { parseAddress } from '../config/language/address.js';
import { formatPath, ownerPath } from '../config/language/object-path.js';
import { isUnknownAuthority } from '../errors.js';
import type { ClusterMember, DescribeResponse } from '../gen/kedge/v1/cluster_service.js';
import { error, type Finding, note, ok, orElse, some, warning } from './finding.js';
import type { Survey } from './survey.js';

// Nodes, voters and fencing, as a pure function of what the daemon tells.

const namesOf = (members: readonly ClusterMember[]): string => members.map(({ name }) => name).join(', ');

/** A lost address is the one cause of all that is down to and from its node. */
function checkMember(
  { name, address, state, links, hasLostAddress }: ClusterMember,
  self: ClusterMember | undefined,
): Finding[] {
  if (hasLostAddress) {
    const remedy = 'Give it back, or run `kedge cluster readdress --address IP` there.';
    return [
      error(
        'nodes',
        `${name} no longer has ${parseAddress(address)?.host}, its address in the cluster.`,
        remedy,
      ),
    ];
  }
  if (state !== 'up') {
    const remedy = `Run \`kedge daemon start\` there, or \`kedge cluster leave ${name}\` if it is gone for good.`;
    return [error('nodes', `${name} is not up: ${state}.`, remedy)];
  }
  return (name === self?.name || self?.hasLostAddress ? [] : links)
    .filter(({ receives, sends }) => !receives || !sends)
    .map((link) =>
      warning(
        'nodes',
        `The link ${link.name} to ${name} is down.`,
        `Check the cable, the route and the firewall to ${link.address}.`,
      ),
    );
}

function checkNodes({ cluster, nodes }: Survey): Finding[] {
  const self = cluster.members.find(({ name }) => name === cluster.node);
  const isKeptOut = ({ name }: ClusterMember): boolean =>
    nodes.some((node) => node.metadata.name === name && currentCondition(node)?.reason === 'KeptOut');
  const findings = cluster.members.flatMap((member) =>
    isKeptOut(member)
      ? error(
          'nodes',
          `${member.name} is kept out, as it could not fence all that it ran.`,
          `See \`kedge describe node ${member.name}\`.`,
        )
      : checkMember(member, self),
  );
  const versions = new Set(nodes.flatMap(({ status }) => status?.version ?? []));
  if (versions.size > 1) {
    const remedy = 'Finish the upgrade, and run `kedge daemon restart` on each node.';
    findings.push(warning('nodes', `The nodes run different versions: ${some(versions)}.`, remedy));
  }
  for (const { metadata } of nodes.filter(({ orders }) => orders?.frozen || orders?.drained)) {
    const remedy = `Run \`kedge node unfreeze --node ${metadata.name}\` when it is ready for work.`;
    findings.push(note('nodes', `${metadata.name} is frozen, so nothing fails over to it.`, remedy));
  }
  return orElse(findings, ok('nodes', `Up, with every link: ${namesOf(cluster.members)}.`));
}

function checkVoterCount({ members }: DescribeResponse): Finding[] {
  const voters = members.filter(({ isVoter }) => isVoter);
  const witness = 'a witness with `kedge cluster join TOKEN --address IP --witness`';
  if (voters.length === 1)
    return [note('voters', 'There is one voter, so nothing fails over.', 'Join two more nodes.')];
  if (voters.length === 2 && voters.some(({ stonithDevices }) => stonithDevices.length === 0)) {
    const remedy = `Declare a stonith device for each, or add a third node or ${witness}.`;
    return [warning('voters', 'With two voters and no stonith, nothing fails over by itself.', remedy)];
  }
  if (voters.length === 4)
    return [note('voters', 'Four voters outlast the loss of one, as three do.', `Add ${witness}.`)];
  return [];
}

function checkVoters({ cluster }: Survey): Finding[] {
  const { members, storeError, mayRun, pairNote, externalEtcd } = cluster;
  // A recovery on a node that was removed would start its services a second time.
  const quorum = isUnknownAuthority(storeError)
    ? 'The voters have another CA. If this node was removed from the cluster, run `kedge cluster leave --force` here.'
    : 'Bring a majority of the voters back. If they are off for good, run `kedge cluster recover` on one that is left.';
  const findings = members
    .filter(({ etcd, state, hasLostAddress }) => etcd === 'down' && state === 'up' && !hasLostAddress)
    .map(({ name }) =>
      error('voters', `The etcd of ${name} does not answer.`, 'See var/log/etcd.log there.'),
    );
  if (cluster.etcdFault)
    findings.push(
      error(
        'voters',
        `This node cannot run etcd: ${cluster.etcdFault}.`,
        'Mend that, and it is started within a second.',
      ),
    );
  for (const { name, etcdVersion } of members.filter(
    ({ etcdVersion }) => etcdVersion && !isKnownEtcd(etcdVersion),
  )) {
    const remedy = `Upgrade Kedge, which knows ${describeKnownEtcd()}. Until then that node cannot recover a lost quorum.`;
    findings.push(warning('voters', `${name} runs etcd ${etcdVersion}, which Kedge does not know.`, remedy));
  }
  if (storeError) {
    const remedy = externalEtcd.length > 0 ? `Mend the etcd at ${externalEtcd.join(', ')}.` : quorum;
    findings.push(error('voters', `Nothing can be changed or moved: ${storeError}.`, remedy));
  }
  if (!mayRun) {
    const message = `This node hears too few voters to run a failover service${pairNote && `: ${pairNote}`}.`;
    findings.push(error('voters', message, quorum));
  }
  const voters = members.filter(({ isVoter }) => isVoter);
  return orElse([...findings, ...checkVoterCount(cluster)], ok('voters', `${namesOf(voters)} vote.`));
}

/** What would keep a takeover from this node waiting for an operator. */
function checkProof({ name, stonithDevices, watchdogMs }: ClusterMember, exclusive: Instance[]): Finding[] {
  if (stonithDevices.length > 0) return [];
  const own = exclusive.filter(
    ({ spec }) => spec.node === name && !Object.keys(spec.config.resources ?? {}).some(isStonithSection),
  );
  // A node that has not started its disks has reserved none of them yet.
  const needsPower = (one: Instance): boolean =>
    hasSharedDisk(one) && (!one.spec.isPreemptible || one.status?.avail === 'up');
  const waiting = own.filter((one) => one.spec.needsStonith || (needsPower(one) && watchdogMs === 0));
  if (waiting.length === 0) return [];
  const orWatchdog = waiting.some(({ spec }) => spec.needsStonith) ? '' : ', or set node.watchdog there';
  return [
    warning(
      'fencing',
      `If ${name} is lost, a takeover waits for \`kedge node confirm-down\`: ${some(waiting.map((one) => formatPath(ownerPath(one))))}.`,
      `Declare a stonith#${name} device in the Cluster${orWatchdog}; see docs/fencing.md.`,
    ),
  ];
}

function checkFencing({ cluster, instances }: Survey): Finding[] {
  const exclusive = instances.filter(({ spec }) => spec.isExclusive);
  const findings = cluster.members.flatMap((member) => {
    const { name, stonithObstacle, watchdogFault } = member;
    const found = checkProof(member, exclusive);
    if (stonithObstacle) {
      const remedy = `Mend the device, or power it off and run \`kedge node confirm-down --node ${name}\`.`;
      found.push(error('fencing', `${name} is not known to be off, as ${stonithObstacle}.`, remedy));
    }
    if (watchdogFault) {
      const remedy = 'Load its driver there, or correct node.watchdog.';
      found.push(error('fencing', `The watchdog of ${name} does not work: ${watchdogFault}.`, remedy));
    }
    return found;
  });
  if (cluster.storeError) return findings;
  return orElse(findings, ok('fencing', 'No takeover needs a proof that its node cannot give.'));
}

export function checkCluster(survey: Survey): Finding[] {
  if (!survey.cluster.isClustered) return [ok('nodes', `${survey.daemon.node} is a lone node.`)];
  return [checkNodes, checkVoters, checkFencing].flatMap((check) => check(survey));
}
