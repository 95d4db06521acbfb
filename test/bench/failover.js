import { setTimeout as pause } from 'node:timers/promises';
import { form, settlesOn, untilWhole, viewOf } from '../support/cluster.js';
import { Pinger, SERVICE_ADDRESS, webService } from '../support/failover-lab.js';
import { launch, service } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { once, repeat, withLab } from './measure.js';
import { startKeepalived } from './peers/keepalived.js';
import { address, dummy, Pacemaker } from './peers/pacemaker.js';
import { applyToReady, FLAG } from './workloads.js';

const DEADTIME_MS = 3000;
const EVACUEES = 100;
const PING_SECONDS = 0.002;
const SATURATED_MS = 10 * 60_000;
export const addressOnly = service(
  'web',
  { 'ip#1': { name: SERVICE_ADDRESS, dev: 'eth0' } },
  { nodes: '*', orchestrate: 'ha' },
);

/** The longest that a client goes without an answer, from just before `work` until just after it. */
export async function gapDuring(lab, work) {
  const client = new Pinger(lab, PING_SECONDS);
  await client.nextAnswer();
  await work();
  await client.nextAnswer();
  client.ping.child.kill();
  const { answers } = client;
  return Math.max(...answers.slice(1).map((time, index) => time - answers[index]));
}

function withWeb(manifestIn, work, deadtime) {
  return withLab(async (lab) => {
    const [n1] = await form(lab.nodes);
    if (deadtime) await n1.ok('cluster', 'set', '--kw', `cluster.deadtime=${deadtime}`);
    await n1.apply(manifestIn(lab));
    await settlesOn(n1, 'web', 'n1');
    return work(lab);
  });
}

function withPacemakerAddress(settings, work) {
  return withLab(async (lab) => {
    const pacemaker = await new Pacemaker(lab.nodes, settings).form();
    await pacemaker.declare([address('web')]);
    await pacemaker.untilRunning(1);
    return work(lab, pacemaker);
  });
}

function ownerAmong(nodes) {
  return until(async () => {
    for (const node of nodes) if (await node.hasAddress(SERVICE_ADDRESS)) return node;
  });
}

/** Cuts the power of whichever node has the address, and has `rejoin` bring that node back. */
function powerLosses(lab, runs, rejoin) {
  return repeat(runs, async () => {
    const owner = await ownerAmong(lab.nodes);
    // At any moment between two beats.
    await pause(1000 + Math.random() * 1000);
    const gap = await gapDuring(lab, () => owner.powerOff());
    await rejoin(owner);
    return gap;
  });
}

async function rejoinKedge(node) {
  await (await node.powerOn()).start();
  await untilWhole(node.lab.nodes);
}

const kedgeLosses = (deadtime) =>
  withWeb(
    () => addressOnly,
    (lab) => powerLosses(lab, 15, rejoinKedge),
    deadtime,
  );

export const defaultLosses = once(kedgeLosses);

const pacemakerLosses = (tokenMs) =>
  withPacemakerAddress({ tokenMs }, (lab, pacemaker) =>
    powerLosses(lab, 5, (node) => pacemaker.rejoin(node)),
  );

const keepalivedLosses = (topPriority) =>
  withLab(async (lab) => {
    await Promise.all(lab.nodes.map((node) => startKeepalived(node, topPriority)));
    return powerLosses(lab, 15, async (node) => startKeepalived(await node.powerOn(), topPriority));
  });

/** Moves the address round the nodes. */
function moves(lab, moveTo) {
  return repeat(15, async () => {
    const next = lab.nodes[(await ownerAmong(lab.nodes)).n % lab.nodes.length];
    return gapDuring(lab, () => moveTo(next));
  });
}

const switches = () =>
  withWeb(
    () => addressOnly,
    (lab) => moves(lab, (node) => node.ok('web', 'switch', '--node', node.name, '--wait')),
  );

const pacemakerMoves = () =>
  withPacemakerAddress({}, (lab, pacemaker) => moves(lab, (node) => pacemaker.move('web', node)));

/** From the power loss of the node that has all the services, until a survivor says that all are up again. */
const kedgeEvacuation = () =>
  withLab(async (lab) => {
    const [n1, n2] = await form(lab.nodes);
    await applyToReady(n1, EVACUEES, FLAG, { nodes: 'n1 n2 n3', orchestrate: 'ha' });
    await pause(1000 + Math.random() * 1000);
    const moved = new Set();
    const changes = n2.client.watch({ kind: 'svc' });
    const lostAt = performance.now();
    const off = n1.powerOff();
    for await (const { object } of changes) {
      const { n2, n3 } = object?.status?.instances ?? {};
      if ([n2, n3].some((instance) => instance?.avail === 'up')) moved.add(object.metadata.name);
      if (moved.size === EVACUEES) break;
    }
    const ms = performance.now() - lostAt;
    await off;
    return ms;
  });

const pacemakerEvacuation = () =>
  withLab(async (lab) => {
    const [n1, ...others] = lab.nodes;
    const pacemaker = await new Pacemaker(lab.nodes).form();
    const standBy = (value) =>
      n1.sh(others.map(({ name }) => `crm_standby -N ${name} -v ${value}`).join('; '));
    await standBy('on');
    await pacemaker.declare(Array.from({ length: EVACUEES }, (_, index) => dummy(`s${index}`)));
    await pacemaker.untilRunning(EVACUEES, [n1]);
    await standBy('off');
    await pacemaker.untilSettled();
    const lostAt = performance.now();
    await n1.powerOff();
    return (await pacemaker.untilRunning(EVACUEES, others)) - lostAt;
  });

/** The same address, moved by a shell that knows where to. */
const movesByHand = () =>
  withLab(async (lab) => {
    const address = `${SERVICE_ADDRESS}/24 dev eth0`;
    await lab.nodes[0].sh(`ip addr add ${address}`);
    return repeat(9, (index) => {
      const [from, to] = [index, index + 1].map((n) => `nsenter -t ${lab.nodes[n % 3].init} -n`);
      const move = `${from} ip addr del ${address}; ${to} ip addr add ${address}; ${to} arping -qU -c1 -I eth0 ${SERVICE_ADDRESS}`;
      return gapDuring(lab, () => lab.sh(move));
    });
  });

/** Gives the longest gap of each minute, and fails if anything has moved or any node was refused. */
function saturated(lab, check) {
  for (let burner = 0; burner < 8; burner++)
    launch([...lab.nodes[burner % 3].enter, 'setsid', 'sh', '-c', 'while :; do :; done'], { env: lab.env });
  return repeat(check ? SATURATED_MS / 60_000 : 1, async () => {
    const client = new Pinger(lab);
    await pause(60_000);
    client.ping.child.kill();
    await check?.();
    const { answers } = client;
    return Math.max(...answers.slice(1).map((time, index) => time - answers[index]));
  });
}

const saturatedCluster = () =>
  withWeb(webService, async (lab) => {
    const epochs = async () =>
      (await viewOf(lab.nodes[1])).members.map(({ epoch, votes }) => [epoch, votes]).join();
    const before = await epochs();
    return saturated(lab, async () => {
      const starts = lab.lines('web.trace').join();
      if (starts !== 'n1' || (await epochs()) !== before)
        throw new Error(`a false failover: it started on ${starts}`);
    });
  });

const saturatedAlone = () =>
  withLab(async (lab) => {
    await lab.nodes[0].sh(`ip addr add ${SERVICE_ADDRESS}/24 dev eth0`);
    return saturated(lab);
  });

export const benchmarks = [
  {
    name: 'power loss until the address answers, with the defaults',
    targetMs: DEADTIME_MS + 500,
    kedge: defaultLosses,
    beside: [{ name: 'Pacemaker', targetRatio: 0.35, measure: pacemakerLosses }],
  },
  {
    name: 'power loss until the address answers, with the defaults, beside keepalived',
    kedge: defaultLosses,
    beside: [
      { name: 'priorities from its default of 100', targetRatio: 1, measure: () => keepalivedLosses(100) },
      { name: 'priorities from 240', measure: () => keepalivedLosses(240) },
    ],
  },
  {
    name: 'power loss until the address answers, with a timeout of 1 s',
    kedge: () => kedgeLosses('1s'),
    beside: [{ name: 'Pacemaker', targetRatio: 0.35, measure: () => pacemakerLosses(1000) }],
  },
  {
    name: 'planned move, the gap at the address',
    targetMs: 200,
    kedge: switches,
    beside: [
      { name: 'Pacemaker', targetRatio: 1, measure: pacemakerMoves },
      { name: 'a shell', measure: movesByHand },
    ],
  },
  {
    name: '100 services leave a dead node, until all are up',
    kedge: () => repeat(5, kedgeEvacuation),
    beside: [{ name: 'Pacemaker', targetRatio: 0.35, measure: () => repeat(3, pacemakerEvacuation) }],
  },
  {
    name: 'no false failover in ten minutes saturated; the longest gap of each, pinging every 50 ms',
    kedge: saturatedCluster,
    beside: [{ name: 'the same load and client without Kedge', measure: saturatedAlone }],
  },
];
