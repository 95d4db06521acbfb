import type { Copy } from '../../../crds/replication.js';
import { Interrupted, messageOf } from '../../errors.js';
import { sameJson } from '../../util/records.js';
import type { Observation, Roles } from '../driver.js';
import {
  awaitEarlierStart,
  metadataOf,
  monitor,
  type OcfApp,
  type OcfMemo,
  refusalOf,
  remember,
  runRoleAction,
  timeoutOf,
} from './ocf-agent.js';
import {
  type AgentResult,
  describeResult,
  FAILED_PROMOTED,
  isPromoted,
  isRunning,
  SUCCESS,
} from './ocf-codes.js';
import { agentLabel, type ocfKeywords } from './ocf-keywords.js';
import { instanceName } from './ocf-state.js';
import { Attributes } from './pacemaker/attributes.js';
import { type Notification, type NotifiedNodes, notificationVariables } from './pacemaker/environment.js';
import { askPosition, replicaSetOf } from './role-commands.js';

// A promotable agent as a primary or a replica.

export function assertNotRefused(app: OcfApp): void {
  const refusal = refusalOf(app);
  if (refusal) throw new Error(refusal);
}

export async function assertPromotable(app: OcfApp): Promise<void> {
  const { actions } = await metadataOf(app);
  const missing = ['promote', 'demote'].filter((action) => !actions.includes(action));
  if (actions.length > 0 && missing.length > 0)
    throw new Error(
      `${agentLabel(app.values)} is not promotable, as it has no ${missing.join(' or ')} action`,
    );
  assertNotRefused(app);
}

/** As under Pacemaker, its exit code does not count. */
async function notify(
  app: OcfApp,
  type: Notification['type'],
  operation: Notification['operation'],
  nodes: NotifiedNodes,
): Promise<void> {
  if (!(await metadataOf(app)).actions.includes('notify')) return;
  const variables = notificationVariables(app, { type, operation, nodes });
  const result = await runRoleAction(app, 'notify', { variables, label: `${type}-${operation} notify` });
  if (result.code !== SUCCESS) app.log(describeResult(result));
}

/** Notifications name only the nodes that are known to run, as an agent may wait for each that is named. */
function asReplica(node: string, master?: string): NotifiedNodes {
  const masters = master && master !== node ? [master] : [];
  return { active: [node], slave: [node], master: masters };
}

async function changeRole(
  app: OcfApp,
  action: 'promote' | 'demote',
  nodes: NotifiedNodes,
  beforeLaunch?: () => void,
): Promise<void> {
  await notify(app, 'pre', action, nodes);
  if (action === 'promote') assertNotRefused(app);
  const variables = notificationVariables(app, { type: 'pre', operation: action, nodes });
  const result = await runRoleAction(app, action, { variables, beforeLaunch });
  if (action === 'promote') assertNotRefused(app);
  if (result.code !== SUCCESS) throw new Error(describeResult(result));
  const checked = await monitor(app, false);
  if (!isRunning(checked) || isPromoted(checked) !== (action === 'promote'))
    throw new Error(`after the ${action}, ${describeResult(checked)}`);
  await notify(app, 'post', action, nodes);
}

function demote(app: OcfApp): Promise<void> {
  const nodes = app.replicaSet ? [app.replicaSet.node] : [];
  return changeRole(app, 'demote', { active: nodes, master: nodes, demote: nodes });
}

/** Call at the end of a start, which may have found the resource promoted. */
export async function beginUnpromoted(app: OcfApp): Promise<void> {
  if (isPromoted(await monitor(app, true))) {
    app.log('is promoted, and not by Kedge');
    await demote(app);
  }
  const { node } = replicaSetOf(app);
  await notify(app, 'post', 'start', { ...asReplica(node), start: [node] });
  assertNotRefused(app);
}

/** An agent's stop may refuse a promoted resource. `willStart` lets it recover a replica that has crashed. */
export async function prepareStop(app: OcfApp, willStart: boolean): Promise<void> {
  const goOn = (error: unknown): void => {
    if (error instanceof Interrupted) throw error;
    app.log(`${messageOf(error)}; going on with the stop`);
  };
  const probe = await monitor(app, true).catch(goOn);
  if (probe && (isPromoted(probe) || probe.code === FAILED_PROMOTED)) await demote(app).catch(goOn);
  const nodes = app.replicaSet ? [app.replicaSet.node] : [];
  const start = willStart ? nodes : [];
  await notify(app, 'pre', 'stop', { active: nodes, slave: nodes, stop: nodes, start }).catch(goOn);
}

const propertiesOf = (app: OcfApp) => app.replicaSet?.record.bulletin?.properties ?? {};

export function observeRole(
  app: OcfApp,
  result: AgentResult,
): Pick<Observation, 'replication' | 'hindrance'> {
  if (!isRunning(result)) return {};
  const attributes = new Attributes(app);
  const { followed } = app.memo.get() ?? {};
  const isOutdated = followed && !sameJson(followed, propertiesOf(app));
  return {
    hindrance: refusalOf(app),
    replication: {
      role: isPromoted(result) ? 'primary' : 'replica',
      promotion: { score: attributes.score },
      bulletin: isPromoted(result) ? attributes.bulletin : undefined,
      disconnection: isOutdated ? "the primary's agent has set new properties" : undefined,
    },
  };
}

/** pgsqlms holds an election of its own, for which each node notes TIMELINE#LSN when told of a promotion. */
async function positionOfPgsqlms(app: OcfApp, node: string): Promise<Copy> {
  await notify(app, 'pre', 'promote', { ...asReplica(node), promote: [node] });
  const noted = new Attributes(app).get(`lsn_location-${instanceName(app)}`) ?? '';
  if (!/^\d+#\d+$/.test(noted)) throw new Error('the agent has noted no WAL location');
  return { position: noted.split('#').map(Number) };
}

async function awaitEarlierAction(app: OcfApp): Promise<void> {
  if (!(await awaitEarlierStart(app))) throw new Error("the agent's earlier action has not ended");
}

export const ocfRoles: Roles<typeof ocfKeywords, OcfMemo> = {
  // The OCF API has no action for this. Agents that can stop following do so on hearing of the demotion.
  async detach(app) {
    const { node, record } = replicaSetOf(app);
    const { position, agent } = app.values;
    assertNotRefused(app);
    await awaitEarlierAction(app);
    new Attributes(app).forgetBulletin();
    remember(app, {
      followed: undefined,
      handedOverBy: record.cause === 'planned' ? record.primary : undefined,
    });
    if (record.primary)
      await notify(app, 'post', 'demote', { ...asReplica(node, record.primary), demote: [record.primary] });
    assertNotRefused(app);
    if (position) return askPosition(app, position, await timeoutOf(app, 'monitor'));
    // Otherwise all copies are level, and the scores choose among them.
    return agent.type === 'pgsqlms' ? positionOfPgsqlms(app, node) : { position: [0] };
  },

  async follow(app) {
    const { node, record } = replicaSetOf(app);
    const primary = record.primary ? [record.primary] : [];
    assertNotRefused(app);
    await awaitEarlierAction(app);
    new Attributes(app).forgetBulletin();
    remember(app, { followed: propertiesOf(app) });
    await notify(app, 'post', 'promote', {
      active: [...primary, node],
      slave: [...primary, node],
      promote: primary,
    });
    assertNotRefused(app);
  },
  awaitsPromotion: true,

  async promote(app, assertLease) {
    const { node } = replicaSetOf(app);
    await awaitEarlierAction(app);
    const nodes = asReplica(node, app.memo.get()?.handedOverBy);
    await changeRole(app, 'promote', { ...nodes, demote: nodes.master, promote: [node] }, assertLease);
  },

  async demote(app) {
    await awaitEarlierAction(app);
    await demote(app);
  },
};
