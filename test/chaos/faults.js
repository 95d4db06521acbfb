import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { signalProcess } from '../../src/host/system/procfs.js';
import { between } from '../support/lab.js';
import { until } from '../support/until.js';
import { DATABASE, DATABASE_PORT, serverProcesses } from './database.js';
import { manifestOf, REAPPLIED, ROLLING, rollingManifestOf } from './workloads.js';

// Each kind takes the fault and the machines, the most wanted first. It gives those that it hit and the way to
// end the fault, or nothing if it can be done to none of them just now.

const INSISTENCE_MS = 120_000;

const nodesOf = (machines) => machines.map(({ node }) => node);
const free = (machines, part) => machines.filter(({ isOn, busy }) => isOn && !busy.has(part));

async function powerLoss({ breadth }, machines) {
  const hit = machines.filter(({ isOn }) => isOn).slice(0, breadth);
  await Promise.all(hit.map((machine) => machine.powerOff()));
  return { hit, end: () => Promise.all(hit.map((machine) => machine.powerOn())) };
}

async function fullDisk(_, machines) {
  const [machine] = free(machines, 'disk');
  if (!machine) return undefined;
  machine.busy.add('disk');
  await machine.fillDisk();
  return { hit: [machine], end: () => machine.freeDisk() };
}

/** `routesOf` takes the fault, a minority of the nodes and the rest. */
const dropping =
  (routesOf, isLossy = false) =>
  async (fault, machines, { lab }) => {
    const { breadth, networks, percent } = fault;
    const on = machines.toSorted((a, b) => b.isOn - a.isOn);
    const hit = on.splice(0, Math.min(breadth, (machines.length - 1) / 2));
    const routes = routesOf(fault, nodesOf(hit), nodesOf(on));
    return { hit, routes, end: await lab.drop(routes, { networks, percent: isLossy ? percent : undefined }) };
  };

/** The daemon and the guard are never both out of work on a node, as Kedge promises nothing for that. */
const signalling = (part, signal) => async (fault, machines) => {
  const [hold, needs] = part === 'etcd' ? ['etcd', []] : ['supervision', ['daemon', 'guard']];
  const victims = new Map();
  for (const machine of free(machines, hold)) {
    if (victims.size === fault.breadth) break;
    if (!(await Promise.all(needs.map((one) => machine.isAtWork(one)))).every(Boolean)) continue;
    const victim = machine.process(part);
    if (!victim) continue;
    signalProcess(victim, signal);
    victims.set(machine, victim);
  }
  const hit = [...victims.keys()];
  if (signal === 'SIGKILL') return { hit };
  for (const { busy } of hit) busy.add(hold);
  const end = () => {
    for (const [{ busy }, victim] of victims) {
      signalProcess(victim, 'SIGCONT');
      busy.delete(hold);
    }
  };
  return { hit, end };
};

/** An operator tries one node after another, until one takes the command. One that fails may have been taken too. */
const ordering = (give) => async (fault, machines, campaign) => {
  campaign.journal.add('order', { service: fault.service });
  for (const name of fault.order) {
    const machine = machines.find((one) => one.name === name);
    if (machine.isOn && (await give(fault, machine.node, campaign))) return { hit: [machine] };
  }
  return undefined;
};

/** Whether the node has accepted the order. */
async function act({ client }, request) {
  try {
    for await (const _ of client.actions.act(request, { signal: AbortSignal.timeout(2000) })) return true;
  } catch {
    return false;
  }
}

/** Tries the nodes that are on, until `give` has worked on one. Other faults may have to end first. */
const insist = (machines, give) =>
  until(async () => {
    for (const { isOn, node } of machines) if (isOn && (await give(node))) return true;
  }, INSISTENCE_MS);

function giveSwitch({ service, order, isInbound }, node, campaign) {
  const nodes = isInbound ? [order.findLast((name) => name !== campaign.ownerOf(service))] : [];
  return act(node, { ref: { kind: 'svc', name: service }, action: Action.SWITCH, nodes });
}

const giveRestart = ({ service }, node) =>
  act(node, { ref: { kind: 'svc', name: service }, action: Action.RESTART });

/** A new version, on all the nodes in a new order or on all but one. A volume's node is never left out. */
function giveApply({ service, order, isInbound }, node, campaign) {
  const nodes = isInbound || service === REAPPLIED ? order : order.slice(1);
  return campaign.clients.write(node, manifestOf(campaign.lab, service, campaign.nextVersion(), nodes));
}

/** `prefix` is the start of the new version's name. */
const rollingOut = (prefix) => (fault, machines, campaign) => {
  const manifest = rollingManifestOf(campaign.lab, prefix + campaign.nextVersion());
  const give = (_, node) => campaign.clients.write(node, manifest);
  return ordering(give)({ ...fault, service: ROLLING }, machines, campaign);
};

/** Forced, as one service can never leave its node. */
async function drain(_, machines, { journal }) {
  const [machine] = free(machines, 'drain');
  if (!machine) return undefined;
  const ref = { kind: 'node', name: machine.name };
  machine.busy.add('drain');
  journal.add('order', { drains: machine.name });
  await act(machine.node, { ref, action: Action.DRAIN, force: true });
  const end = () => insist(machines, (node) => act(node, { ref, action: Action.UNFREEZE }));
  return { hit: [machine], end: () => end().then(() => machine.busy.delete('drain')) };
}

/** Deletes a service and its Volume, and applies the service again with its nodes in another order. */
async function reapply({ order }, machines, campaign) {
  const machine = machines.find(({ isOn }) => isOn);
  if (!machine) return undefined;
  campaign.journal.add('order', { service: REAPPLIED });
  for (const ref of [
    { kind: 'svc', name: REAPPLIED },
    { kind: 'vol', name: `${REAPPLIED}-vol-1` },
  ])
    await machine.node.client.objects.delete({ ref }, { timeoutMs: 2000 }).catch(() => {});
  return {
    hit: [machine],
    end: () => insist(machines, (node) => giveApply({ service: REAPPLIED, order }, node, campaign)),
  };
}

/** The replicas get none of the log, while the beats pass. So they fall behind, and seem well. */
async function stalledReplication({ breadth }, [first, ...others], { lab }) {
  const hit = others.slice(0, breadth);
  const routes = between([first.node], nodesOf(hit));
  return { hit, end: await lab.drop(routes, { match: `tcp sport ${DATABASE_PORT}` }) };
}

const HELPERS = [/walsender|walreceiver/, /walsender|walreceiver/, /startup|walwriter/, /checkpointer/];
const helperAmong = (processes, { percent }) =>
  processes.filter(({ title }) => HELPERS[percent % HELPERS.length].test(title)).slice(0, 1);

/** `choose` takes the server's processes on a node, with the postmaster first, and the fault. */
const signallingServer = (choose, signal) => (fault, machines) => {
  const victims = free(machines, 'server')
    .map((machine) => [machine, choose(serverProcesses(machine.node), fault)])
    .filter(([, processes]) => processes.length > 0)
    .slice(0, fault.breadth);
  const send = (name) => {
    for (const victim of victims.flatMap(([, processes]) => processes)) signalProcess(victim, name);
  };
  const hit = victims.map(([machine]) => machine);
  send(signal);
  if (signal === 'SIGKILL') return { hit };
  for (const { busy } of hit) busy.add('server');
  const end = () => {
    send('SIGCONT');
    for (const { busy } of hit) busy.delete('server');
  };
  return { hit, end };
};

/** New settings for the database, with its nodes in a new order. */
const reconfiguring = (needsRestart) => (fault, machines, campaign) => {
  const manifest = campaign.nextDatabase(fault.order, needsRestart);
  const give = (_, node) => campaign.clients.write(node, manifest);
  return ordering(give)({ ...fault, service: DATABASE }, machines, campaign);
};

const freezeEtcd = signalling('etcd', 'SIGSTOP');

export const FAULTS = {
  'power loss': powerLoss,
  'full partition': dropping((_, few, rest) => between(few, rest)),
  'one-way partition': dropping(({ isInbound }, few, rest) =>
    between(few, rest).filter(([from]) => few.includes(from) !== isInbound),
  ),
  // Some nodes still reach both sides.
  'partial partition': dropping(({ isInbound }, few, rest) =>
    between(few, rest.slice(0, isInbound ? 1 : -1)),
  ),
  'packet loss': dropping((_, few, rest) => between(few, rest), true),
  'killed daemon': signalling('daemon', 'SIGKILL'),
  'frozen daemon': signalling('daemon', 'SIGSTOP'),
  'killed guard': signalling('guard', 'SIGKILL'),
  'frozen guard': signalling('guard', 'SIGSTOP'),
  'killed etcd': signalling('etcd', 'SIGKILL'),
  'frozen etcd': freezeEtcd,
  'etcd outage': (fault, machines) => freezeEtcd({ ...fault, breadth: machines.length }, machines),
  'full disk': fullDisk,
  switch: ordering(giveSwitch),
  restart: ordering(giveRestart),
  apply: ordering(giveApply),
  rollout: rollingOut(''),
  'bad rollout': rollingOut('bad-'),
  drain,
  reapply,
  'stalled replication': stalledReplication,
  'killed postgres': signallingServer((processes) => processes.slice(0, 1), 'SIGKILL'),
  'frozen postgres': signallingServer((processes) => processes, 'SIGSTOP'),
  'killed postgres helper': signallingServer(helperAmong, 'SIGKILL'),
  'frozen postgres helper': signallingServer(helperAmong, 'SIGSTOP'),
  'reloading apply': reconfiguring(false),
  'restarting apply': reconfiguring(true),
};
