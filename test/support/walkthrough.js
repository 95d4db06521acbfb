import { expect } from 'vitest';
import { commandsUnder } from './examples.js';
import { KEDGE, succeed } from './sandbox.js';
import { until } from './until.js';

/** Runs the commands of a page about PostgreSQL on a lab's hosts, with the lab's addresses. */
export class Walkthrough {
  /** The client's terminal keeps its variables from one block to the next. */
  #exports = '';
  #token;

  /** `localise` makes whatever other changes a script needs. */
  constructor(lab, page, localise = (script) => script) {
    Object.assign(this, { lab, page, localise });
    lab.write('bin/kedge', `#!/bin/sh\nexec ${process.execPath} ${KEDGE} "$@"\n`, { mode: 0o755 });
    for (const node of lab.nodes) node.env.PATH = `${lab.path('bin')}:${node.env.PATH}`;
  }

  onClient(script) {
    const { enter, env, folder, nodes } = this.lab;
    const password = nodes[0].read('pg-password.txt');
    // Not every time, as another command may be reading it.
    if (password !== this.lab.read('pg-password.txt')) this.lab.write('pg-password.txt', password);
    this.#exports += /^export .*\n/m.exec(script)?.[0] ?? '';
    return succeed([...enter, 'sh', '-ec', this.#exports + script], { env, cwd: folder });
  }

  /** Runs the commands under a heading, and gives what the last block printed. */
  async follow(heading) {
    let output;
    for (const { place, script: written } of commandsUnder(this.page, heading)) {
      const script = this.localise(written.replaceAll('10.0.0.', '10.77.0.').replace('TOKEN', this.#token));
      const nodes = this.lab.nodes.filter(({ name }) => [name, 'each node'].includes(place));
      const runs = place === 'the client' ? [this.onClient(script)] : nodes.map((node) => node.sh(script));
      expect(runs, place).not.toEqual([]);
      output = (await Promise.all(runs)).join('');
      if (script.includes('cluster token')) this.#token = output.trim().split('\n').at(-1);
    }
    return output;
  }

  /** Resolves once some more commits have been acknowledged. */
  async commitsGoOn() {
    const count = () => this.lab.lines('acknowledged').length;
    const before = count();
    await until(() => count() >= before + 5);
  }
}
