import { isV6 } from '../../util/ip/address.js';
import { requireTool } from '../system/tools.js';
import { type Caller, runTool, tryTool } from './tools.js';

// The firewall rules of one bridge. They are iptables' and not a table of our own, as only a rule in the
// FORWARD chain itself outweighs the policy of DROP that Docker gives that chain.

export interface Guarded {
  bridge: string;
  range: string;
  subnet: string;
  isRouted: boolean;
}

type Rule = [table: string, how: '-A' | '-I', words: string];

/** The plugin's own ipMasq would hide containers of different nodes from each other. */
const masquerade = ({ bridge, range }: Guarded): Rule => [
  'nat',
  '-A',
  `POSTROUTING -s ${range} ! -d ${range} ! -o ${bridge} -j MASQUERADE`,
];

function rulesOf(guarded: Guarded): Rule[] {
  const { bridge, range, subnet, isRouted } = guarded;
  const invited = '--ctstate RELATED,ESTABLISHED,DNAT';
  const rules: Rule[] = [
    masquerade(guarded),
    // firewalld's policy can go only by the address, which a neighbour of the host could take too.
    ['filter', '-I', `FORWARD -s ${subnet} ! -i ${bridge} -m conntrack --ctstate NEW -j DROP`],
    ['filter', '-A', `FORWARD -i ${bridge} -j ACCEPT`],
    ['filter', '-A', `FORWARD -o ${bridge}${isRouted ? '' : ` -m conntrack ${invited}`} -j ACCEPT`],
  ];
  // Mapping a port turns route_localnet on, which would open the host's loopback to the containers.
  const loopback = `INPUT -i ${bridge} -d 127.0.0.0/8 -m conntrack ! ${invited} -j DROP`;
  return isV6(range) ? rules : [...rules, ['filter', '-I', loopback]];
}

function commandFor({ range }: Guarded, [table, , words]: Rule, verb: string): { argv: string[] } {
  const tool = requireTool(isV6(range) ? 'ip6tables' : 'iptables');
  return { argv: [tool, '-w', '-t', table, verb, ...words.split(' ')] };
}

/** Looks for one of them, which tells whether iptables has been emptied. */
export async function hasRules(caller: Caller, guarded: Guarded): Promise<boolean> {
  return (await tryTool(caller, commandFor(guarded, masquerade(guarded), '-C'))).code === 0;
}

export async function addRules(caller: Caller, guarded: Guarded): Promise<void> {
  for (const rule of rulesOf(guarded)) {
    if ((await tryTool(caller, commandFor(guarded, rule, '-C'))).code === 0) continue;
    await runTool(caller, `add the firewall rules of ${guarded.bridge}`, commandFor(guarded, rule, rule[1]));
  }
}

export async function removeRules(caller: Caller, guarded: Guarded): Promise<void> {
  for (const rule of rulesOf(guarded)) {
    if ((await tryTool(caller, commandFor(guarded, rule, '-C'))).code !== 0) continue;
    await runTool(caller, `remove the firewall rules of ${guarded.bridge}`, commandFor(guarded, rule, '-D'));
  }
}
