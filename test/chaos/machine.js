import { once } from 'node:events';
import { cpSync, existsSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { isStopped, readProcess } from '../../src/host/system/procfs.js';
import { confineEngines } from '../support/engines.js';
import { startWitnesses } from './workloads.js';

const COMMAND_LINES = { daemon: /kedge\.js daemon run/, guard: /\/guard\.js/, etcd: /^\S*etcd --name/ };
const START_AGAIN_MS = 1000;

function commandLineOf(pid) {
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8').replaceAll('\0', ' ');
  } catch {
    return '';
  }
}

/** A lab node as the faults see it: its power, its disk and Kedge's processes on it. */
export class Machine {
  isOn = true;
  /** What faults have hold of, so that no two take the same: `disk`, `etcd`, `server` or `supervision`. */
  busy = new Set();
  #boots = 1;
  #work = Promise.resolve();

  constructor(node, hasServices) {
    Object.assign(this, { node, hasServices, name: node.name });
  }

  /** What it needs after each boot, before Kedge starts. */
  async prepare() {
    startWitnesses(this.node, this.hasServices);
    if (!this.hasServices) return;
    await confineEngines(this.node, (cleanUp) => Object.assign(this, { cleanUp }));
    // The OCF agent logs in as root, whose profile is the host's and may write anywhere.
    await this.node.sh(
      'for file in ~root/.profile ~root/.bash_profile ~root/.bash_login; do [ ! -e $file ] || mount --bind /dev/null $file; done',
    );
  }

  powerOff() {
    this.isOn = false;
    return this.#inTurn(() => {
      this.keepLogs();
      this.#boots += 1;
      return this.node.powerOff();
    });
  }

  /** Resolves once it has booted, which is before Kedge is up. */
  powerOn() {
    return this.#inTurn(async () => {
      await this.node.powerOn();
      if (!this.busy.has('disk')) await this.node.disk.free();
      await this.prepare();
      this.isOn = true;
      void this.#startDaemon(this.#boots);
    });
  }

  fillDisk() {
    return this.#inTurn(() => this.node.disk.fill());
  }

  /** A machine that is off does this as it boots. */
  freeDisk() {
    this.busy.delete('disk');
    return this.#inTurn(() => this.isOn && this.node.disk.free());
  }

  /** With the id that it has outside the node. A child looks the same until it has run its own program. */
  process(part) {
    return this.node
      .processes()
      .filter((pid) => COMMAND_LINES[part].test(commandLineOf(pid)))
      .flatMap((pid) => readProcess(pid) ?? [])
      .sort((a, b) => a.startTime - b.startTime)[0];
  }

  /** Whether the daemon or the guard is far enough up to stand in for the other. */
  async isAtWork(part) {
    const found = this.process(part);
    if (!found || isStopped(found.pid)) return false;
    const socket = connect(
      join(this.node.disk.window, 'var/run', part === 'guard' ? 'guard.sock' : 'kedge.sock'),
    );
    return once(socket, 'connect')
      .then(
        () => true,
        () => false,
      )
      .finally(() => socket.destroy());
  }

  /** Boot by boot, as a power loss takes the end of each log. */
  keepLogs() {
    const logs = join(this.node.disk.window, 'var/log');
    try {
      if (existsSync(logs)) cpSync(logs, this.node.path(`logs/boot-${this.#boots}`), { recursive: true });
    } catch (error) {
      // A log was rotated meanwhile.
      if (error.code !== 'ENOENT') throw error;
    }
  }

  retire() {
    this.isOn = false;
    return this.#work;
  }

  /** As a service manager does at boot, until it has worked once. Any later restart is Kedge's own. */
  async #startDaemon(boot) {
    while (this.isOn && boot === this.#boots) {
      const { code, stderr } = await this.node.run('daemon', 'start');
      if (code === 0 || /already running/.test(stderr)) return;
      await pause(START_AGAIN_MS);
    }
  }

  #inTurn(work) {
    const done = this.#work.then(work);
    this.#work = done.catch(() => {});
    return done;
  }
}
