import { networkInterfaces } from 'node:os';
import { type Endpoint, type Member, membershipKind, type WatchdogSetting } from '../../crds/membership.js';
import { endpointOf, FIRST_LINK, memberOf, withMember } from '../../src/cluster/membership/members.js';
import type { ClusterEvalContext } from '../../src/config/cluster-eval-context.js';
import { linkKeywords, nodeKeywords } from '../../src/config/keywords/settings.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { revised } from '../../src/store/objects.js';
import { own, sameJson } from '../../src/util/records.js';

/** How often an `intf` that has no address is looked at again. */
const INTERFACE_CHECK_MS = 5000;

/** The link that a section gives this node, or `pending` while its interface has no address. */
function linkIn(
  section: string,
  evalContext: ClusterEvalContext,
  member: Member,
): Endpoint | 'pending' | undefined {
  const texts = evalContext.section(section);
  if (section === FIRST_LINK || (texts.type || 'unicast') !== 'unicast') return undefined;
  const first = endpointOf(member, 'beats');
  const { addr, intf, nodes, port = first.port } = parseKeywords(linkKeywords, texts);
  if (nodes && !nodes.includes(evalContext.nodename)) return undefined;
  const ofInterface = intf && own(networkInterfaces(), intf)?.find(({ scopeid }) => !scopeid)?.address;
  // An interface that is down hides its addresses, and its link must then show as down, not vanish.
  const address = addr ?? (intf ? ofInterface || own(member.links, section)?.address : first.address);
  if (!address) return 'pending';
  return sameJson({ address, port }, first) ? undefined : { address, port };
}

function watchdogOf(evalContext: ClusterEvalContext): WatchdogSetting | undefined {
  const { watchdog: device, watchdog_timeout: timeoutMs } = parseKeywords(
    nodeKeywords,
    evalContext.section('node'),
  );
  return device ? { device, timeoutMs } : undefined;
}

/** Puts this node's `hb#N` links and its watchdog into the membership, where the guards find them. */
export class GuardSettingsController implements Controller {
  readonly name = 'guard-settings';
  readonly kind = membershipKind;
  readonly reads = EVAL_CONTEXT_KINDS;
  readonly writes = [];
  readonly passTimeoutMs = 60_000;

  constructor(private readonly evalContexts: EvalContextReader) {}

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const membership = pass.get(membershipKind, key);
    const evalContext = this.evalContexts.read(pass);
    const member = memberOf(membership?.spec, evalContext.nodename);
    if (!membership || !member) return done;
    const found = evalContext
      .sectionIds()
      .filter((section) => /^hb#./.test(section))
      .map((section) => [section, linkIn(section, evalContext, member)] as const);
    const links = Object.fromEntries(
      found.flatMap(([section, link]) => (typeof link === 'object' ? [[section, link]] : [])),
    );
    const spec = withMember(membership.spec, evalContext.nodename, {
      links,
      watchdog: watchdogOf(evalContext),
    });
    if (!sameJson(spec, membership.spec)) await pass.write(revised(membership, { spec }));
    return found.some(([, link]) => link === 'pending') ? again(INTERFACE_CHECK_MS) : done;
  }
}
