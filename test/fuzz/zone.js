// A small zone, and names in and around it, for the two DNS targets.
import { ZoneIndex } from '../../src/dns/zone-index.js';
import { upInstance } from '../support/dns.js';
import { pick, seq, words } from './inputs.js';

export const zone = new ZoneIndex(() => 7);
zone.setSettings({ apex: 'c1.', servers: ['192.0.2.53'] });
const addresses = Array.from({ length: 40 }, (_, at) => ({ ipaddr: `10.1.2.${at}`, expose: '443/tcp' }));
zone.putInstance('web', upInstance('web', 'n1', [...addresses, { ipaddr: 'fd00::1' }]));

export const name = seq(
  pick('', '', words('1. _443._tcp. _tcp. *. x.')),
  words(
    'c1. C1 svc.c1. web.root.svc.c1. WEB.root.svc.n1.node.c1. 2.1.10.in-addr.arpa. 0.ip6.arpa. example.org.',
  ),
);
