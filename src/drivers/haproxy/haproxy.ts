import { Interrupted } from '../../errors.js';
import { MASTER_SOCKET } from '../../host/haproxy/master-cli.js';
import { describeExit } from '../../host/process/spawn.js';
import { identityOf, isAlive, type ProcessIdentity, signalProcess } from '../../host/system/procfs.js';
import { requireTool } from '../../host/system/tools.js';
import { getOrAdd, sameJson } from '../../util/records.js';
import { shorten } from '../../util/text.js';
import { abortable, formatDuration, monotonicNow, TimedOut, withDeadline } from '../../util/time.js';
import { parseAudience } from '../audience.js';
import type { Driver } from '../driver.js';
import { DEFAULT_STOP_GRACE_MS } from '../process-keywords.js';
import { formatAddress } from './backends.js';
import { Balancer, type Haproxy, type HaproxyMemo } from './balancer.js';
import { bundleOf, type Certificate, readCertificate } from './certificates.js';
import { type Settings, targetsOf } from './configuration.js';
import { CANDIDATE, CONFIGURATION } from './folder.js';
import { formatTarget, haproxyKeywords, validateHaproxy } from './keywords.js';

const START_MS = 30_000;
const POLL_MS = 10_000;
/** How long HAProxy must have had no connection to an endpoint before a stop gives up on idle clients. */
const QUIET_MS = 500;
const TERM_GRACE_MS = 1000;

/** By the resource's processes, which are the same object in every call. */
const balancers = new WeakMap<object, Balancer>();
/** So that HAProxy is not asked about the same settings in every pass. */
const refusals = new WeakMap<Balancer, { settings: Settings; error: Error }>();

const balancerOf = (app: Haproxy): Balancer => getOrAdd(balancers, app.processes, () => new Balancer(app));

const fallbackOf = ({ service, port }: Pick<Haproxy['values'], 'service' | 'port'>) =>
  service ? { ...parseAudience(service), port } : undefined;

function settingsOf(
  { values }: Haproxy,
  certificates: Certificate[],
  account: Settings['account'],
): Settings {
  const { listen, tls_listen, mode, routes, max_connections } = values;
  const { connect_timeout, client_timeout, server_timeout, tunnel_timeout } = values;
  const settings: Settings = {
    ...{ listen, tls_listen, mode, routes, max_connections, account },
    ...{ connect_timeout, client_timeout, server_timeout, tunnel_timeout },
    fallback: fallbackOf(values),
    certificateFiles: [...new Set(certificates.map(({ file }) => file))],
  };
  // As they will come back from the ledger.
  return JSON.parse(JSON.stringify(settings));
}

const certificatesOf = (app: Haproxy): Certificate[] =>
  app.values.certificates.map((source) => readCertificate(source, app.data));

async function workerAccount({ host, signal }: Haproxy): Promise<Settings['account']> {
  if (process.getuid?.() !== 0) return undefined;
  const { uid, gid } = await host.accounts
    .user('haproxy', signal)
    .catch(() => host.accounts.user('nobody', signal));
  return { uid, gid };
}

/** HAProxy's own words for what is wrong. */
function alertsIn(output: string): string {
  const alerts = [...output.matchAll(/^\[ALERT\][^:]*: (.*(?:\n\s+\S.*)*)/gm)].map(([, alert = '']) =>
    alert.replace(/\s+/g, ' ').replace(/\.?\s*$/, ''),
  );
  // That one is no reason for it to give up.
  const cause = alerts.find((alert) => !alert.includes('FD limit'));
  return shorten(cause ?? 'it does not say why', 400);
}

async function launch(app: Haproxy, program: string, { folder, cli }: Balancer): Promise<ProcessIdentity> {
  const position = await app.output.end();
  await app.host.processes.turn();
  app.signal.throwIfAborted();
  const argv = [program, '-W', '-db', '-S', `unix@${MASTER_SOCKET},mode,600`, '-f', CONFIGURATION];
  const { identity, exited } = await app.processes.launch({ argv, cwd: folder.path }, app.output);
  const giveUpAt = monotonicNow() + START_MS;
  while (!(await app.processes.endsWithin(identity, 20, app.signal))) {
    const isServing = await cli
      .workers()
      .then(async ({ current }) => current !== undefined && (await cli.servers(current)).length > 0)
      .catch(() => false);
    if (isServing) return identityOf(identity);
    if (monotonicNow() > giveUpAt)
      throw new Error(`HAProxy has not come up within ${formatDuration(START_MS)}`);
  }
  throw new Error(`HAProxy ${describeExit(await exited)}: ${alertsIn(await app.output.tailSince(position))}`);
}

async function assertAccepted(app: Haproxy, balancer: Balancer, settings: Settings): Promise<void> {
  balancer.folder.writeCandidate(settings);
  const argv = [requireTool('haproxy'), '-c', '-f', CANDIDATE];
  const { code, stdout, stderr } = await app.commands.capture(
    { argv, cwd: balancer.folder.path },
    app.signal,
  );
  if (code === 0) return;
  const named = app.values.certificates.reduce(
    (text, source) => text.replaceAll(readCertificate(source, app.data).file, `sec/${source.secret}`),
    stdout + stderr,
  );
  const error = new Error(`HAProxy refuses the change: ${alertsIn(named)}`);
  if (code !== null) refusals.set(balancer, { settings, error });
  throw error;
}

/** A start takes a certificate that has expired, as that is better than no site. A change does not. */
function replacementOf(certificate: Certificate): [string, string] {
  const { pem, expiresAt } = bundleOf(certificate);
  if (expiresAt > Date.now()) return [certificate.file, pem];
  const day = new Date(expiresAt).toISOString().slice(0, 10);
  throw new Error(`the certificate in sec/${certificate.source.secret} expired on ${day}`);
}

/** Closes the listeners, and waits for the work in hand. Idle clients would keep HAProxy for the whole time. */
async function finishConnections(app: Haproxy, balancer: Balancer, master: ProcessIdentity): Promise<void> {
  const graceMs = app.values.stop_timeout ?? Math.min(DEFAULT_STOP_GRACE_MS, app.values.timeout);
  signalProcess(master, 'SIGUSR1');
  await withDeadline(graceMs, app.shutdown, async (signal) => {
    let busyAt = monotonicNow();
    while (monotonicNow() - busyAt < QUIET_MS && !(await app.processes.endsWithin(master, 100, signal))) {
      const snapshot = await abortable(
        balancer.snapshot().catch(() => undefined),
        signal,
      );
      const workers = snapshot ? [snapshot.current, ...snapshot.old] : [[]];
      const isBusy = workers.some(
        (servers) => servers.length === 0 || servers.some((one) => one.connections > 0),
      );
      if (isBusy) busyAt = monotonicNow();
    }
  }).catch((error: unknown) => {
    if (!(error instanceof TimedOut)) throw error;
    app.log(`closing the connections that are still open after ${formatDuration(graceMs)}`);
  });
}

export const appHaproxy: Driver<typeof haproxyKeywords, HaproxyMemo> = {
  id: 'app.haproxy',
  summary:
    'HAProxy in front of the ready instances of services: TCP, or HTTP routed by host and path, with TLS.',
  keywords: haproxyKeywords,
  feature: 'endpoints',
  tools: ['haproxy'],
  isFoundation: false,
  isOnBlockDevice: false,
  validate: validateHaproxy,
  vetsChanges: true,

  label(values) {
    const listeners = [...values.listen, ...values.tls_listen].map(formatAddress);
    const targets = targetsOf({ routes: values.routes, fallback: fallbackOf(values) }).map(formatTarget);
    return shorten(`${listeners.join(' ')} to ${targets.join(' ')}`, 80);
  },

  async status(app) {
    const { master } = app.memo.get() ?? {};
    if (!master) return { status: 'down' };
    const observation = isAlive(master) && (await balancerOf(app).observe());
    if (observation && isAlive(master)) return { ...observation, info: { pid: master.pid } };
    const exit = await app.processes.exitOf(master);
    const message = `HAProxy ${exit ? describeExit(exit) : `is gone (pid ${master.pid})`}`;
    return { status: 'down', log: [{ level: 'info', message }] };
  },

  async start(app) {
    const program = requireTool('haproxy');
    const certificates = certificatesOf(app);
    const bundles = new Map(certificates.map((one) => [one.file, bundleOf(one).pem]));
    const settings = settingsOf(app, certificates, await workerAccount(app));
    await balancers.get(app.processes)?.end();
    const balancer = new Balancer(app);
    balancers.set(app.processes, balancer);
    // A start that lost its daemon may have left one, which holds the ports.
    await app.processes.terminate(TERM_GRACE_MS, app.shutdown);
    try {
      balancer.folder.clear({ keepsEndpoints: true });
      balancer.folder.create();
      balancer.folder.addCertificates(settings, bundles);
      balancer.folder.writeConfiguration(settings);
      const master = await launch(app, program, balancer);
      app.memo.set({ master, settings });
      app.log(`started HAProxy as process ${master.pid}`);
    } catch (error) {
      if (error instanceof Interrupted) throw error;
      await app.processes.terminate(TERM_GRACE_MS, app.shutdown);
      balancer.folder.clear({ keepsEndpoints: true });
      throw error;
    }
  },

  async stop(app) {
    const balancer = balancerOf(app);
    const { master } = app.memo.get() ?? {};
    await balancer.end();
    app.processes.include(master);
    const wasRunning = isAlive(master);
    if (master && wasRunning) await finishConnections(app, balancer, master);
    await app.processes.terminate(TERM_GRACE_MS, app.shutdown);
    // A repair may have no store to read the endpoints from.
    balancer.folder.clear({ keepsEndpoints: !wasRunning || app.endpoints.of(app.object.name) === undefined });
  },

  async upkeep(app) {
    const memo = app.memo.get();
    if (!memo) return false;
    const certificates = certificatesOf(app);
    const settings = settingsOf(app, certificates, memo.settings.account);
    if (sameJson(settings, memo.settings) && !memo.isReloading) return false;
    const balancer = balancerOf(app);
    const refusal = refusals.get(balancer);
    if (refusal && sameJson(refusal.settings, settings)) throw refusal.error;
    const added = certificates.filter(({ file }) => !memo.settings.certificateFiles.includes(file));
    try {
      balancer.folder.addCertificates(settings, new Map(added.map(replacementOf)));
      await assertAccepted(app, balancer, settings);
      await balancer.reconfigure(settings);
    } finally {
      balancer.folder.keepOnlyCertificatesOf((app.memo.get() ?? memo).settings);
    }
    return true;
  },

  // It has no process outside its containment, so a fence only has to kill.
  fenceByCommands: { commands: async () => undefined, mayHaveEscaped: () => false },

  watch(app, onChange) {
    const { master } = app.memo.get() ?? {};
    if (!master) return () => {};
    const unwatches = [app.processes.onExit(master, onChange), balancerOf(app).watch(onChange)];
    return () => {
      for (const unwatch of unwatches) unwatch();
    };
  },

  pollMs: () => POLL_MS,
};
