import { setTimeout as pause } from 'node:timers/promises';
import { form } from '../support/cluster.js';
import { CREATE_ENTRIES, Inserter } from '../support/inserter.js';
import { Database, PASSWORD, PG_ADDRESS, passwordSecret, postgresService } from '../support/postgres.js';
import { succeed } from '../support/sandbox.js';
import { once, repeat, timed, withLab } from './measure.js';
import { Patroni } from './peers/patroni.js';
import { replicateByHand } from './peers/postgres.js';

const DEADTIME_MS = 3000;
const INSERT_EVERY_MS = 10;
const PGBENCH_SECONDS = 8;
/** The least ttl that Patroni's manual allows, with a loop as quick as is usual beside it. */
const QUICK_PATRONI = { ttl: 20, loop_wait: 2, retry_timeout: 3 };
const PATRONI_LOOP_S = 10;

/** Kedge's database, to be driven as `Patroni` is. */
class Kedge {
  hosts = [PG_ADDRESS];

  constructor(lab) {
    Object.assign(this, { lab, db: new Database(lab) });
  }

  async form() {
    const [first] = await form(this.lab.nodes);
    const files = [passwordSecret(), postgresService()].map((object) =>
      first.write(`${object.kind}.json`, object),
    );
    await first.ok('apply', '--wait', ...files.flatMap((file) => ['-f', file]));
    return this;
  }

  start(node) {
    return node.start();
  }

  async whole() {
    const { nodes } = this.lab;
    const name = await this.db.whole(nodes[0]);
    const primary = nodes.find((node) => node.name === name);
    return { primary, standby: nodes[primary.n % nodes.length] };
  }

  switchOver({ standby }) {
    return standby.ok('pg', 'switch', '--node', standby.name, '--wait');
  }
}

/** Gives `work` the means to measure, and fails if an acknowledged row is missing afterwards. */
const withClient = (clusterOn, work) =>
  withLab(async (lab) => {
    const cluster = await clusterOn(lab).form();
    const sql = async (text) => cluster.db.sql(text, { on: (await cluster.whole()).primary });
    await sql(CREATE_ENTRIES);
    const client = new Inserter(lab, cluster.hosts, INSERT_EVERY_MS);
    const figures = await work(cluster, client);
    const { acknowledged, present } = await client.audit(sql);
    if (present < acknowledged) throw new Error(`${acknowledged - present} acknowledged rows were lost`);
    return figures;
  });

/** The power goes at any moment of `cycleMs`, the time between two renewals of the primary's lease. */
const powerLosses = (cluster, client, runs, cycleMs) =>
  repeat(runs, async () => {
    const { primary } = await cluster.whole();
    await pause(Math.random() * cycleMs);
    const gap = await client.gapDuring(() => primary.powerOff());
    await cluster.start(await primary.powerOn());
    return gap;
  });

/** The gap counts until the replicas are back, as commits may stall again on the way there. */
const switchovers = (cluster, client, runs) =>
  repeat(runs, async () => {
    const before = await cluster.whole();
    return client.gapDuring(async () => {
      await cluster.switchOver(before);
      if ((await cluster.whole()).primary !== before.standby)
        throw new Error('the switchover has not happened');
    });
  });

const kedgeGaps = (runs) =>
  withClient(
    (lab) => new Kedge(lab),
    async (...both) => ({
      losses: await powerLosses(...both, runs, 1000),
      moves: await switchovers(...both, runs),
    }),
  );

/** Both clusters mostly wait for a lease to end, so they lose power side by side. The switchovers have the machine. */
async function patroniGaps(runs) {
  const quick = withClient(
    (lab) => new Patroni(lab, QUICK_PATRONI),
    (...both) => powerLosses(...both, runs, QUICK_PATRONI.loop_wait * 1000),
  );
  const usual = withClient(
    (lab) => new Patroni(lab),
    async (...both) => {
      const losses = await powerLosses(...both, runs, PATRONI_LOOP_S * 1000);
      return { losses, quickLosses: await quick, moves: await switchovers(...both, runs) };
    },
  );
  // Each must have cleaned up before a failure of the other ends the run.
  await Promise.allSettled([quick, usual]);
  return usual;
}

async function pgbench(lab, host) {
  const env = { ...lab.env, PGHOST: host, PGUSER: 'postgres', PGPASSWORD: PASSWORD, PGSSLMODE: 'require' };
  const run = (...args) => succeed([...lab.enter, 'pgbench', ...args], { env });
  await run('--initialize', '--scale=4');
  // Which also lets the replicas replay what was loaded.
  await run('--client=4', '--time=2');
  return Number(/^tps = ([\d.]+)/m.exec(await run('--client=4', `--time=${PGBENCH_SECONDS}`))[1]);
}

/** In turn and on new nodes each time, so that Kedge's daemons take nothing from the other side. */
const throughputs = (runs) =>
  repeat(runs, async () => ({
    ...(await withLab(async (lab) => ({
      readyMs: await timed(() => new Kedge(lab).form()),
      kedge: await pgbench(lab, PG_ADDRESS),
    }))),
    byHand: await withLab(async (lab) => pgbench(lab, (await replicateByHand(lab)).address)),
    // On two saturated cores, what three idle nodes cost shows in the rate.
    besideCluster: await withLab(async (lab) => {
      await form(lab.nodes);
      return pgbench(lab, (await replicateByHand(lab)).address);
    }),
  }));

export function benchmarksOf(runs) {
  const [kedge, patroni, rates] = [kedgeGaps, patroniGaps, throughputs].map((work) => once(() => work(runs)));
  const part = (figures, name) => async () => (await figures())[name];
  const column = (name) => async () => (await rates()).map((run) => run[name]);
  return [
    {
      name: 'PostgreSQL: its primary loses power, until a commit succeeds',
      needs: ['patroni'],
      targetMs: DEADTIME_MS + 1500,
      kedge: part(kedge, 'losses'),
      beside: [
        { name: 'Patroni', targetRatio: 0.2, measure: part(patroni, 'losses') },
        { name: 'Patroni at ttl 20', targetRatio: 0.25, measure: part(patroni, 'quickLosses') },
      ],
    },
    {
      name: 'PostgreSQL: a switchover, the gap in commits',
      needs: ['patroni'],
      kedge: part(kedge, 'moves'),
      beside: [{ name: 'Patroni', targetRatio: 0.5, measure: part(patroni, 'moves') }],
    },
    {
      name: 'PostgreSQL: pgbench',
      needs: ['pgbench'],
      unit: 'tps',
      kedge: column('kedge'),
      beside: [
        { name: 'replicated by hand', leastRatio: 0.97, measure: column('byHand') },
        { name: 'by hand, on the nodes of an idle cluster', measure: column('besideCluster') },
      ],
    },
    {
      name: 'PostgreSQL: from bare nodes to a Ready database',
      needs: ['pgbench'],
      kedge: column('readyMs'),
      beside: [],
    },
  ];
}
