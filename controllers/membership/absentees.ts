import { type ActiveCondition, conditionsFor, currentCondition } from '../../crds/conditions.js';
import { instanceKind } from '../../crds/instance.js';
import { type Member, membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { memberOf } from '../../src/cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import { formatPath, ownerPath } from '../../src/config/language/object-path.js';
import { type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';

const MOST_NAMED = 10;

function conditionOf({
  absence,
  votes,
  isDaemonDown,
  isConfirmedDown,
  stonith,
}: Member): ActiveCondition | undefined {
  if (absence === 'joining')
    return { phase: 'reconciling', reason: 'Joining', message: 'It has yet to be heard from.' };
  if (absence === 'shut down')
    return { phase: 'held', reason: 'ShutDown', message: 'It has been shut down.' };
  if (absence) {
    const evicted =
      votes.length > 0 ? `Evicted, as ${votes.join(' and ')} stopped hearing from it.` : 'Evicted.';
    const doubt = stonith ? ` It is not known to be off, as ${stonith.obstacle}.` : '';
    const message = `${evicted}${isConfirmedDown ? ' It is confirmed to be off.' : doubt}`;
    return { phase: 'stalled', reason: 'Evicted', message };
  }
  return isDaemonDown
    ? { phase: 'stalled', reason: 'NoDaemon', message: 'Its daemon is not running; its services are.' }
    : undefined;
}

/** An evicted node that is in touch again tells, through its instances, what keeps it out. */
function keptOut(node: string, pass: Pass): ActiveCondition | undefined {
  const stuck = pass
    .list(instanceKind)
    .filter(
      (instance) => instance.spec.node === node && currentCondition(instance)?.reason === 'FenceFailed',
    );
  const [first, ...others] = stuck;
  if (!first) return undefined;
  const named = others.slice(0, MOST_NAMED).map((other) => formatPath(ownerPath(other)));
  const rest =
    others.length > 0
      ? ` Also not fenced: ${named.join(', ')}${others.length > MOST_NAMED ? ' and more' : ''}.`
      : '';
  return {
    phase: 'stalled',
    reason: 'KeptOut',
    message: `${formatPath(ownerPath(first))}: ${first.status?.message}${rest}`,
  };
}

/** Writes the status of the nodes that cannot do so themselves. */
export class AbsenteeController implements Controller {
  readonly name = 'absentee';
  readonly kind = nodeKind;
  readonly reads = [membershipKind, instanceKind];
  readonly writes = [{ kind: nodeKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const node = pass.get(nodeKind, key);
    const member = node && memberOf(pass.get(membershipKind, MEMBERSHIP_KEY)?.spec, node.metadata.name);
    const isEvicted = node && member?.absence === 'evicted';
    const condition = (isEvicted && keptOut(node.metadata.name, pass)) || (member && conditionOf(member));
    if (!node || !condition) return done;
    const { reason, message } = condition;
    const isNews = currentCondition(node)?.reason !== reason;
    await pass.writeStatus(node, {
      ...{ version: '', kernel: '', bootId: '', ...node.status },
      observedGeneration: node.metadata.generation,
      conditions: conditionsFor(condition, node.status?.conditions, new Date()),
      message,
    });
    if (isNews && isEvicted) pass.record(node, { type: 'Warning', reason, message });
    return done;
  }
}
