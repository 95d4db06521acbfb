import { networkInterfaces } from 'node:os';
import { PORTS } from '../cluster/membership/members.js';
import { DEFAULT_FIRST_PORT } from '../cluster/peers/ports.js';
import { parseAddress } from '../config/language/address.js';
import { messageOf } from '../errors.js';
import type { DescribeResponse } from '../gen/kedge/v1/cluster_service.js';
import { readFilters } from '../host/net/filter/read.js';
import { type Filter, type Knock, trailToDrop } from '../host/net/filter/ruleset.js';
import { isV6 } from '../util/ip/address.js';
import { groupBy } from '../util/records.js';
import { error, type Finding, note, ok, orElse, some, warning } from './finding.js';

// Whether this host's own firewall closes the cluster's ports. It goes by the rules in force, whoever made them.

/** No other node comes in through the bridges of containers and guests. */
const INNER_DEVICE = /^(kg-|docker\d|br-[\da-f]{12}$|podman\d|cni-|virbr)/;

/** A way in to this host, and the member that takes it. */
type Way = Omit<Knock, 'port'> & { peer?: string };

function waysIn(cluster: DescribeResponse | undefined): { ways: Way[]; firstPort: number } {
  const own = Object.entries(networkInterfaces()).flatMap(([label, entries = []]) =>
    entries
      .filter(({ internal, scopeid }) => !internal && !scopeid)
      .map(({ address }): Way => ({ device: label.split(':')[0] ?? label, to: address })),
  );
  const members = cluster?.isClustered ? cluster.members : [];
  const self = parseAddress(members.find(({ name }) => name === cluster?.node)?.address ?? '');
  if (!self) {
    const outer = own.filter(({ device }) => !INNER_DEVICE.test(device));
    const ofV4 = outer.filter(({ to }) => !isV6(to));
    return { ways: ofV4.length > 0 ? ofV4 : outer, firstPort: DEFAULT_FIRST_PORT };
  }
  const peers = members
    .filter(({ name }) => name !== cluster?.node)
    .map(({ name, address }) => ({ peer: name, from: parseAddress(address)?.host }))
    // Members on one host talk through its loopback.
    .filter(({ from }) => !own.some(({ to }) => to === from));
  const ways = own
    .filter(({ to }) => to === self.host)
    .flatMap((way) => (members.length > 1 ? peers.map((peer) => ({ ...way, ...peer })) : [way]));
  return { ways, firstPort: self.port ?? DEFAULT_FIRST_PORT };
}

/** Who has made the rules, as the names of their chains show, and how to open the ports there. */
function ownerOf({ tool, table, entry }: Filter, trail: readonly string[], first: number, last: number) {
  const isFirewalld = table === 'inet firewalld' || trail.includes('INPUT_direct');
  const zone = trail
    .map((chain) => /^(?:filter_)?IN_(?!policy_|allow-host-ipv6)(.+)/.exec(chain)?.[1])
    .find(Boolean);
  if (isFirewalld && zone && /_(deny|pre)$/.test(trail.at(-1) ?? '')) {
    const remedy = `Remove it: \`firewall-cmd --zone=${zone} --list-rich-rules\` shows it, and --remove-rich-rule takes that text.`;
    return { owner: `A rich rule in firewalld's zone ${zone}`, remedy };
  }
  if (isFirewalld) {
    const words = `${zone ? `--zone=${zone} ` : ''}--add-port=${first}-${last}/tcp`;
    const remedy = `Run \`firewall-cmd ${words}\` and \`firewall-cmd --permanent ${words}\`.`;
    return { owner: zone ? `firewalld's zone ${zone}` : 'firewalld', remedy };
  }
  if (trail.some((chain) => /^ufw6?-/.test(chain)))
    return { owner: 'ufw', remedy: `Run \`ufw prepend allow ${first}:${last}/tcp\`.` };
  const [owner, command] =
    tool === 'nft'
      ? ['nftables', `nft insert rule ${table} ${entry} tcp dport ${first}-${last} accept`]
      : [tool, `${tool} -I ${entry} -p tcp --dport ${first}:${last} -j ACCEPT`];
  return { owner, remedy: `Run \`${command}\`, and add that rule to those that the host loads at boot.` };
}

export async function checkFirewall(cluster: DescribeResponse | undefined): Promise<Finding[]> {
  const { ways, firstPort } = waysIn(cluster);
  const [way] = ways;
  if (!way) return [];
  const unread = (why: string, remedy: string) => [
    note('firewall', `Its rules cannot be read${why}.`, remedy),
  ];
  if (process.getuid?.() !== 0) return unread(' by this user', 'Run `kedge doctor` as root to check them.');
  const filters = await readFilters(isV6(way.to)).catch(messageOf);
  if (!filters) return unread(' without nft or iptables', 'If the host has a firewall, install nftables.');
  const ports = Object.values(PORTS).map((offset) => firstPort + offset);
  const lastPort = Math.max(...ports);
  const range = `TCP ports ${firstPort} to ${lastPort}`;
  if (typeof filters === 'string') return unread(`: ${filters}`, `See for yourself that ${range} are open.`);

  const knocks = ways.flatMap((one) => ports.map((port) => ({ ...one, port })));
  const closed = filters.flatMap((filter) =>
    knocks.flatMap((knock) => {
      const trail = trailToDrop(filter, knock);
      return trail ? { ...knock, ...ownerOf(filter, trail, firstPort, lastPort) } : [];
    }),
  );
  const findings = [...groupBy(closed, ({ remedy }) => remedy)].map(([remedy, group]) => {
    const shut = ports.filter((port) => group.some((knock) => knock.port === port));
    const closes = `${group[0]?.owner} closes TCP ${shut.length > 1 ? 'ports' : 'port'} ${shut.join(', ')} of this host`;
    const peers = group.flatMap(({ peer }) => peer ?? []);
    if (peers.length > 0) return error('firewall', `${closes} to ${some(peers)}.`, remedy);
    const where = `${closes} on ${some(group.map(({ device }) => device))}`;
    return cluster?.isClustered
      ? warning('firewall', `${where}, so no node can join.`, remedy)
      : note('firewall', `${where}, which a cluster needs.`, remedy);
  });
  return orElse(findings, ok('firewall', `No rule of this host is seen to close ${range}.`));
}
