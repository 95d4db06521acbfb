import { type Membership, type MembershipSpec, membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { etcdUrl, memberOf, withoutMember } from '../../src/cluster/membership/members.js';
import { timingOf } from '../../src/config/keywords/settings.js';
import { KedgeError, messageOf } from '../../src/errors.js';
import type { Member as EtcdMember } from '../../src/gen/etcdserverpb/client.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import type { EtcdAdmin } from '../../src/store/etcd/admin.js';
import { markedForDeletion, objectKey, revised } from '../../src/store/objects.js';
import { sameJson } from '../../src/util/records.js';
import { nextVoterStep, type VoterStep } from './voters.js';

/** How often etcd is asked again while a learner catches up. */
const ETCD_RETRY_MS = 200;

/** Keeps up to five voters, lets nodes leave, and brings the Cluster's timing into the membership. */
export class MembershipController implements Controller {
  readonly name = 'membership';
  readonly kind = membershipKind;
  readonly reads = EVAL_CONTEXT_KINDS;
  readonly writes = [{ kind: nodeKind, part: 'object' }] as const;
  readonly passTimeoutMs = 60_000;

  /** `etcd` is absent where the user provides it. */
  constructor(
    private readonly evalContexts: EvalContextReader,
    private readonly etcd: EtcdAdmin | undefined,
  ) {}

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const membership = pass.get(membershipKind, key);
    if (!membership) return done;
    const timed = this.#withTiming(membership.spec, pass);
    try {
      const inEtcd = await this.#etcdMembers(timed);
      const step = nextVoterStep(timed, inEtcd && [...inEtcd.keys()]);
      const member = step.type === 'none' ? undefined : inEtcd?.get(step.node);
      await this.#write(membership, await this.#take(step, timed, member), step, pass);
      return done;
    } catch (error) {
      if (!(error instanceof KedgeError) || error.code === 'conflict') throw error;
      pass.log.debug(`cannot change the voters yet: ${messageOf(error)}`);
      return again(ETCD_RETRY_MS);
    }
  }

  /** A Node's own settings have no say, or the timing would change with the leader. */
  #withTiming(membership: MembershipSpec, pass: Pass): MembershipSpec {
    const evalContext = this.evalContexts.read(pass).as('');
    const { deadtimeMs, keepaliveMs } = timingOf(evalContext.section('cluster'));
    return { ...membership, keepaliveMs, terms: { ...membership.terms, deadtimeMs } };
  }

  async #etcdMembers({ members }: MembershipSpec): Promise<Map<string, EtcdMember> | undefined> {
    const listed = await this.etcd?.members();
    const found = Object.entries(members).flatMap(([node, member]) => {
      // One that has yet to start has no name, and one whose address is changing has another URL.
      const own = listed?.find(
        ({ name, peerUrls }) => name === node || peerUrls.includes(etcdUrl(member, 'etcdPeers')),
      );
      return own ? [[node, own] as const] : [];
    });
    return listed && new Map(found);
  }

  async #take(
    step: VoterStep,
    membership: MembershipSpec,
    inEtcd: EtcdMember | undefined,
  ): Promise<MembershipSpec> {
    const member = step.type === 'none' ? undefined : memberOf(membership, step.node);
    if (step.type === 'none' || !member) return membership;
    const { node } = step;
    const { terms, etcdNodes } = membership;
    const others = (nodes: string[]): string[] => nodes.filter((name) => name !== node);
    switch (step.type) {
      case 'enlist':
        if (!inEtcd) await this.etcd?.addLearner(etcdUrl(member, 'etcdPeers'));
        return { ...membership, etcdNodes: [...etcdNodes, node] };
      case 'promote':
        if (inEtcd?.isLearner) await this.etcd?.promote(inEtcd.id);
        return { ...membership, terms: { ...terms, voters: [...terms.voters, node] } };
      case 'demote':
        return { ...membership, terms: { ...terms, voters: others(terms.voters) } };
      case 'discharge':
        if (inEtcd) await this.etcd?.remove(inEtcd.id);
        return { ...membership, etcdNodes: others(etcdNodes) };
      default:
        if (inEtcd) await this.etcd?.remove(inEtcd.id);
        return withoutMember(membership, node);
    }
  }

  async #write(membership: Membership, spec: MembershipSpec, step: VoterStep, pass: Pass): Promise<void> {
    if (sameJson(spec, membership.spec)) return;
    const node = step.type === 'none' ? undefined : pass.get(nodeKind, objectKey({ name: step.node }));
    await pass.write(
      revised(membership, { spec }),
      ...(node && step.type === 'remove' ? [markedForDeletion(node)] : []),
    );
    if (node && step.type === 'promote')
      pass.record(node, { type: 'Normal', reason: 'Voter', message: 'It is now a voter.' });
    if (node && step.type === 'remove')
      pass.record(node, { type: 'Normal', reason: 'Left', message: 'It has left the cluster.' });
  }
}
