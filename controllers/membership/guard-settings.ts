import { networkInterfaces } from 'node:os';
import { type Endpoint, type Member, membershipKind, type WatchdogSetting } from '../../crds/membership.js';
import { endpointOf, FIRST_LINK, memberOf, withMember } from '../../src/cluster/membership/members.js';
import type { ClusterSite } from '../../src/config/cluster-site.js';
import { linkKeywords, nodeKeywords } from '../../src/config/keywords/settings.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { SITE_KINDS, type SiteReader } from '../../src/runtime/site-reader.js';
import { revised } from '../../src/store/objects.js';
import { own, sameJson } from '../../src/util/records.js';

/** How often an `intf` that has no address is looked at again. */
const INTERFACE_CHECK_MS = 5000;

/** The link that a section gives this node, or `pending` while its interface has no address. */
function linkIn(section: string, site: ClusterSite, member: Member): Endpoint | 'pending' | undefined {
  const texts = site.section(section);
  if (section === FIRST_LINK || (texts.type || 'unicast') !== 'unicast') return undefined;
  const first = endpointOf(member, 'beats');
  const { addr, intf, nodes, port = first.port } = parseKeywords(linkKeywords, texts);
  if (nodes && !nodes.includes(site.nodename)) return undefined;
  const ofInterface = intf && own(networkInterfaces(), intf)?.find(({ scopeid }) => !scopeid)?.address;
  // An interface that is down hides its addresses, and its link must then show as down, not vanish.
  const address = addr ?? (intf ? ofInterface || own(member.links, section)?.address : first.address);
  if (!address) return 'pending';
  return sameJson({ address, port }, first) ? undefined : { address, port };
}

function watchdogOf(site: ClusterSite): WatchdogSetting | undefined {
  const { watchdog: device, watchdog_timeout: timeoutMs } = parseKeywords(nodeKeywords, site.section('node'));
  return device ? { device, timeoutMs } : undefined;
}

/** Puts this node's `hb#N` links and its watchdog into the roster, where the guards find them. */
export class GuardSettingsController implements Controller {
  readonly name = 'guard-settings';
  readonly kind = membershipKind;
  readonly reads = SITE_KINDS;
  readonly writes = [];
  readonly passTimeoutMs = 60_000;

  constructor(private readonly sites: SiteReader) {}

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const membership = pass.get(membershipKind, key);
    const site = this.sites.read(pass);
    const member = memberOf(membership?.spec, site.nodename);
    if (!membership || !member) return done;
    const found = site
      .sectionIds()
      .filter((section) => /^hb#./.test(section))
      .map((section) => [section, linkIn(section, site, member)] as const);
    const links = Object.fromEntries(
      found.flatMap(([section, link]) => (typeof link === 'object' ? [[section, link]] : [])),
    );
    const spec = withMember(membership.spec, site.nodename, { links, watchdog: watchdogOf(site) });
    if (!sameJson(spec, membership.spec)) await pass.write(revised(membership, { spec }));
    return found.some(([, link]) => link === 'pending') ? again(INTERFACE_CHECK_MS) : done;
  }
}
