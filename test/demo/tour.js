import { fileURLToPath } from 'node:url';
import { form, settlesOn, untilWhole, upOn } from '../support/cluster.js';
import { example } from '../support/examples.js';
import { addressOf } from '../support/lab.js';
import { launch } from '../support/sandbox.js';
import { until } from '../support/until.js';

const ADDRESS = addressOf(100);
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

/** Shows a failover on a lab that has no nodes yet. `say` takes each line. */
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
  await show(first, 'mon');
  const visitor = new Visitor(lab);
  const before = await visitor.next();
  showAnswer(before);

  const [ownerName] = await upOn(first, 'web');
  const owner = nodes.find(({ name }) => name === ownerName);
  const survivor = nodes.find((node) => node !== owner);
  step(`Cutting the power of ${owner.name}, while the client asks every ${ASK_EVERY_MS} ms`);
  await owner.powerOff();
  const after = await visitor.firstUnlike(before);
  showAnswer(after);
  say(`The client had no answer for ${(visitor.gapBefore(after) / 1000).toFixed(2)} s.`);
  const target = nodes.find(({ name }) => after.text.endsWith(name));
  await settlesOn(survivor, 'web', target.name);
  await show(survivor, 'mon');

  step(`Powering ${owner.name} on again; it rejoins, and nothing moves back until a giveback`);
  await (await owner.powerOn()).start();
  await untilWhole(nodes);
  await show(owner, 'mon');
  showAnswer(await visitor.next());
}
