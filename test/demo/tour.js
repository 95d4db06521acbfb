import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { form, settlesOn, untilWhole } from '../support/cluster.js';
import { example } from '../support/examples.js';
import { CREATE_ENTRIES, Inserter } from '../support/inserter.js';
import { addressOf } from '../support/lab.js';
import { Database, PG_ADDRESS, passwordSecret } from '../support/postgres.js';
import { launch } from '../support/sandbox.js';
import { until } from '../support/until.js';

const ADDRESS = addressOf(101);
const PAGE = `http://${ADDRESS}:8080`;
const ASK_EVERY_MS = 50;

/** A client on the lab's switch, outside every node. */
class Visitor {
  constructor(lab) {
    const program = fileURLToPath(new URL('client.js', import.meta.url));
    this.running = launch([...lab.enter, process.execPath, program, PAGE, String(ASK_EVERY_MS)], {
      env: lab.env,
    });
  }

  get answers() {
    return this.running.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  }

  next() {
    const seen = this.answers.length;
    return until(() => this.answers[seen]);
  }

  firstUnlike(answer) {
    return until(() => this.answers.find(({ at, text }) => at > answer.at && text !== answer.text));
  }

  gapBefore(answer) {
    return answer.at - this.answers.findLast(({ at }) => at < answer.at).at;
  }
}

const inSeconds = (ms) => `${(ms / 1000).toFixed(2)} s`;

/** Shows a failover of a web server and of a replicated database, on a lab that has no nodes yet. `say` takes each line. */
export async function tour(lab, say) {
  const step = (title) => say(`\n== ${title}`);
  const show = async (node, ...args) => {
    say(`${node.name}$ kedge ${args.join(' ')}`);
    say((await node.ok(...args)).trimEnd());
  };
  const showAnswer = ({ text }) => say(`client: GET ${PAGE} -> ${text}`);

  step('Booting three nodes in namespaces, and forming a cluster');
  const { nodes } = await lab.open(3);
  const [first] = await form(nodes);
  await show(first, 'cluster', 'status');

  step(`Deploying manifests/cluster/web.yaml at ${ADDRESS}`);
  first.write('web.yaml', example('cluster/web.yaml', { '192.0.2.10': ADDRESS }));
  await show(first, 'apply', '--wait', '-f', 'web.yaml');

  step(`Deploying manifests/postgres/replicated.yaml at ${PG_ADDRESS}`);
  const manifest = example('postgres/replicated.yaml', {
    '192.0.2.20': PG_ADDRESS,
    '192.0.2.0': addressOf(0),
    // The nodes share their files.
    '/srv/pg/data': '"{var}/pg/data"',
  });
  first.write('pg.yaml', `${stringify(passwordSecret())}---\n${manifest}`);
  say(manifest.replace(/^#.*\n/gm, ''));
  await show(first, 'apply', '--wait', '-f', 'pg.yaml');
  await show(first, 'mon');
  const db = new Database(lab);
  await db.sql(CREATE_ENTRIES);
  const inserter = new Inserter(lab, [PG_ADDRESS], ASK_EVERY_MS);
  const visitor = new Visitor(lab);
  const before = await visitor.next();
  showAnswer(before);

  // Both services prefer the first node.
  const [, survivor] = nodes;
  step(
    `Cutting the power of ${first.name}, while one client asks and another inserts every ${ASK_EVERY_MS} ms`,
  );
  const lossGap = await inserter.gapDuring(() => first.powerOff());
  const after = await visitor.firstUnlike(before);
  showAnswer(after);
  say(`The web client had no answer for ${inSeconds(visitor.gapBefore(after))}.`);
  say(`The database's client had no commit for ${inSeconds(lossGap)}.`);
  await settlesOn(survivor, 'web', nodes.find(({ name }) => after.text.endsWith(name)).name);
  await db.failsOver(survivor, first);
  await show(survivor, 'mon');

  step(`Powering ${first.name} on again; it rejoins as a replica, and nothing moves back by itself`);
  await (await first.powerOn()).start();
  await untilWhole(nodes);
  await db.whole(first);
  await show(first, 'mon');
  showAnswer(await visitor.next());

  step(`Switching the database back to ${first.name}`);
  const switchGap = await inserter.gapDuring(() =>
    show(first, 'pg', 'switch', '--node', first.name, '--wait'),
  );
  say(`The database's client had no commit for ${inSeconds(switchGap)}.`);
  await db.whole(first, first.name);
  await show(first, 'mon');

  step('Counting the rows');
  const { acknowledged, present } = await inserter.audit((text) => db.sql(text));
  say(`${acknowledged} rows were acknowledged, and ${present} of them are present.`);
  if (present < acknowledged) throw new Error('rows were lost');
}
