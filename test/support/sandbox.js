import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmdirSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { currentCondition } from '../../crds/conditions.js';
import { KedgeClient } from '../../src/client/client.js';
import { groupsFrom, pidsIn } from '../../src/host/cgroup/files.js';
import { ownFolderForContainment } from '../../src/host/cgroup/layout.js';
import { isAlive, listPids, readProcess, signalProcess } from '../../src/host/system/procfs.js';
import { until } from './until.js';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const KEDGE = join(PROJECT, 'dist/kedge.js');

/** The tests' own cgroup, below which the daemons that they start make theirs. */
const CGROUP = ownFolderForContainment();

export function service(name, resources, spec = {}, metadata = {}) {
  return {
    apiVersion: 'kedge/v1',
    kind: 'Service',
    metadata: { name, ...metadata },
    spec: { ...spec, resources },
  };
}

/** An app that counts as started at once, for tests that are not about that. */
export const simple = (start, more = {}) => ({ type: 'simple', start, min_uptime: '50ms', ...more });

export const isRunning = (pid) => isAlive(readProcess(pid));

export const isFrozen = (pid) =>
  readdirSync(`/proc/${pid}/task`).every((task) =>
    / T /.test(readFileSync(`/proc/${pid}/task/${task}/stat`, 'utf8')),
  );

/** Starts a program, and gives its output so far and the promise of its end. */
export function launch(argv, { input, keepsInput, ...options } = {}) {
  const child = spawn(argv[0], argv.slice(1), options);
  const running = { child, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      running[name] += text;
    });
  }
  child.stdin.on('error', () => {});
  if (!keepsInput) child.stdin.end(input);
  running.ended = new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('close', (code) => resolve({ code, stdout: running.stdout, stderr: running.stderr }));
  });
  return running;
}

/** Runs a program that must succeed, and gives its stdout. */
export async function succeed(argv, options) {
  const { code, stdout, stderr } = await launch(argv, options).ended;
  if (code !== 0) throw new Error(`${argv.join(' ')} exited with ${code}\n${(stdout + stderr).slice(-4000)}`);
  return stdout;
}

/** A Kedge root in a scratch folder, driven through the built CLI and the client. */
export class Sandbox {
  constructor(folder, { root = join(folder, 'root'), program = [process.execPath, KEDGE] } = {}) {
    Object.assign(this, { folder, root, program });
    // Everything that the sandbox starts inherits this variable, which is how `close` finds it.
    this.env = { ...process.env, KEDGE_ROOT: root, KEDGE_NODE: 'n1', KEDGE_SANDBOX: folder };
    Object.assign(this.env, { KEDGE_CONFIG: join(folder, 'contexts.conf'), KEDGE_CONTEXT: '' });
    this.env.KEDGE_RUNTIME_DIR = join(folder, 'runtime');
    // Node parses those certificates at every start, and a sandbox calls no server that needs them.
    delete this.env.NODE_EXTRA_CA_CERTS;
    this.client = new KedgeClient(join(root, 'var/run/kedge.sock'));
  }

  path(name) {
    return join(this.folder, name);
  }

  write(name, content, options) {
    mkdirSync(dirname(this.path(name)), { recursive: true });
    writeFileSync(
      this.path(name),
      typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content),
      options,
    );
    return this.path(name);
  }

  exists(name) {
    return existsSync(this.path(name));
  }

  read(name) {
    return this.exists(name) ? readFileSync(this.path(name), 'utf8') : '';
  }

  lines(name) {
    return this.read(name).split('\n').filter(Boolean);
  }

  /** A command that appends a line to the file `trace`. */
  trace(line, then = 'true') {
    return `echo ${line} >> ${this.path('trace')}; ${then}`;
  }

  launch(args, options) {
    return launch([...this.program, ...args], { env: this.env, cwd: this.folder, ...options });
  }

  run(...args) {
    return this.launch(args).ended;
  }

  ok(...args) {
    return succeed([...this.program, ...args], { env: this.env, cwd: this.folder });
  }

  async json(...args) {
    return JSON.parse(await this.ok(...args, '-o', 'json'));
  }

  async start() {
    await this.ok('daemon', 'start');
    this.client.close();
    return this;
  }

  async killDaemon() {
    const { pid } = await this.client.daemon.status({});
    process.kill(pid, 'SIGKILL');
    await until(() => !isRunning(pid));
  }

  async apply(...manifests) {
    return (await this.client.apply(manifests.map((manifest) => ({ manifest })))).applied;
  }

  async applyReady(...manifests) {
    await this.apply(...manifests);
    for (const { metadata } of manifests) await this.reaches(metadata.name, 'ready', metadata.namespace);
  }

  get(name, namespace) {
    return this.client.get({ kind: 'svc', name, namespace });
  }

  /** Waits for a phase such as `ready`, or a reason such as `StartFailed`, and gives the service. */
  async reaches(name, wanted, namespace) {
    let latest;
    const isThere = async () => {
      latest = await this.get(name, namespace);
      const verdict = currentCondition(latest);
      return verdict?.phase === wanted || verdict?.reason === wanted;
    };
    await until(isThere).catch((cause) => {
      throw new Error(`${name} never reached ${wanted}: ${JSON.stringify(latest?.status)}`, { cause });
    });
    return latest;
  }

  async instance(name, namespace) {
    return (await this.get(name, namespace)).status.instances.n1;
  }

  async pid(name, rid = 'app#1') {
    return (await this.instance(name)).resources[rid].info?.pid;
  }

  /** The sandbox's living processes, or those of them whose command line is the given one. */
  processes(commandLine) {
    const read = (pid, file) => {
      try {
        return readFileSync(`/proc/${pid}/${file}`, 'utf8').split('\0');
      } catch {
        return [];
      }
    };
    return listPids().filter(
      (pid) =>
        read(pid, 'environ').includes(`KEDGE_SANDBOX=${this.folder}`) &&
        (!commandLine || read(pid, 'cmdline').join(' ').trim() === commandLine),
    );
  }

  /** Kills what the root's cgroups hold, which may have dropped the sandbox's variable, and removes them. */
  #endContained() {
    if (!CGROUP) return true;
    const hash = createHash('sha256').update(this.#realm).digest('hex').slice(0, 12);
    const root = join(CGROUP, `kedge-${hash}.services`);
    for (const group of groupsFrom(root, '', Number.POSITIVE_INFINITY).reverse()) {
      for (const pid of pidsIn(join(root, group))) process.kill(pid, 'SIGKILL');
      rmdirSync(join(root, group));
    }
    return true;
  }

  get #realm() {
    const folder = join(this.root, 'var');
    return existsSync(folder) ? realpathSync(folder) : folder;
  }

  async close() {
    this.client.close();
    await until(() => {
      const left = this.processes().flatMap((pid) => readProcess(pid) ?? []);
      for (const identity of left) signalProcess(identity, 'SIGKILL');
      return left.length === 0 && this.#endContained();
    });
  }
}
