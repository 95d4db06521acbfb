import { fileURLToPath } from 'node:url';
import { monotonicNow } from '../../src/util/time.js';
import { PASSWORD } from './postgres.js';
import { launch } from './sandbox.js';
import { until } from './until.js';

const PROGRAM = fileURLToPath(new URL('inserter-program.js', import.meta.url));
export const CREATE_ENTRIES = 'create table entries (id int primary key)';
/** Longer than the slowest peer takes to fail over. */
const PATIENCE_MS = 120_000;

/** A PostgreSQL client on the lab's switch, which fills the table `entries` at whichever of the hosts takes writes. */
export class Inserter {
  /** Each has its `row`, and the times `askedAt` and `at`. */
  commits = [];

  constructor(lab, hosts, intervalMs) {
    const env = { ...lab.env, PGUSER: 'postgres', PGPASSWORD: PASSWORD };
    this.running = launch([...lab.enter, process.execPath, PROGRAM, String(intervalMs), ...hosts], { env });
    let rest = '';
    this.running.child.stdout.on('data', (text) => {
      const lines = (rest + text).split('\n');
      rest = lines.pop();
      this.commits.push(...lines.map((line) => JSON.parse(line)));
    });
  }

  /** Waits for a commit that was asked for after this call. */
  next() {
    const from = monotonicNow();
    return until(() => this.commits.at(-1)?.askedAt > from, PATIENCE_MS);
  }

  /** The longest time without a commit, from just before `work` until just after it. */
  async gapDuring(work) {
    await this.next();
    const first = this.commits.length - 1;
    await work();
    await this.next();
    const times = this.commits.slice(first).map(({ at }) => at);
    return Math.max(...times.slice(1).map((time, index) => time - times[index]));
  }

  /** Stops it, and counts the rows that were acknowledged and those of them that `sql`, a way to ask, finds. */
  async audit(sql) {
    this.running.child.kill();
    await this.running.ended;
    const found = new Set((await sql('table entries')).split('\n').map(Number));
    return {
      acknowledged: this.commits.length,
      present: this.commits.filter(({ row }) => found.has(row)).length,
    };
  }
}
