import { boolean, expected, oneOf, string } from '../../config/language/converters.js';
import type { Keywords, KeywordTexts, KeywordType, Values } from '../../config/language/keyword.js';
import { attachmentKeywords } from './attachment.js';
import { keywords as hostKeywords, validate as validateHost } from './keywords.js';

const macAddress: KeywordType<string> = {
  name: 'MAC address',
  parse(text) {
    if (!/^[\da-f][02468ace](:[\da-f]{2}){5}$/i.test(text))
      throw expected('a unicast MAC address such as 02:00:00:12:34:56', text);
    return text.toLowerCase();
  },
};

const ofOpenVswitch = {
  type: { ...string, unsupported: (text: string) => text || undefined },
  inherit: 'never',
  text: 'Not supported, as it is for the mode `ovs`. Make a VLAN device, and name it in `dev`.',
} as const;

export const keywords = {
  ...hostKeywords,
  ...attachmentKeywords,
  dev: {
    ...hostKeywords.dev,
    text: "The host's device: a bridge, the parent of a macvlan or an ipvlan, or the one to hand over.",
  },
  mode: {
    type: {
      ...oneOf('bridge', 'macvlan', 'dedicated', 'ipvlan-l2', 'ipvlan-l3', 'ipvlan-l3s', 'ovs'),
      unsupported: (text: string) => (text === 'ovs' ? text : undefined),
    },
    default: 'bridge',
    inherit: 'never',
    text: 'How the container is joined to `dev`. `ovs` is not supported.',
  },
  macaddr: {
    type: macAddress,
    inherit: 'never',
    text: "The MAC address of the device in the container. An ipvlan always has its parent's.",
  },
  gateway: {
    type: hostKeywords.gateway.type,
    text: "The container's default route. Unset, the device itself is the route of last resort.",
  },
  del_net_route: {
    type: boolean,
    default: 'false',
    inherit: 'never',
    text: "Add no route to the address's subnet, so that all traffic goes through `gateway`.",
  },
  alias: { ...hostKeywords.alias, text: 'The address has a device of its own, and so never needs a label.' },
  vlan_tag: ofOpenVswitch,
  vlan_mode: ofOpenVswitch,
} as const satisfies Keywords;

export type NetnsValues = Values<typeof keywords>;

export function validate(texts: KeywordTexts): ReturnType<typeof validateHost> {
  const faults = validateHost(texts);
  if (texts.macaddr && texts.mode?.startsWith('ipvlan'))
    faults.push({ keyword: 'macaddr', message: "an ipvlan has its parent's; remove it, or use macvlan" });
  if (texts.dev?.includes(':') && !texts.dev.includes('{'))
    faults.push({ keyword: 'dev', message: 'takes no label here; use nsdev', isWarning: true });
  return faults;
}
