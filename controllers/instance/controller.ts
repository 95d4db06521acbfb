import { conditionsFor } from '../../crds/conditions.js';
import { type Instance, instanceKind } from '../../crds/instance.js';
import type { Catalog } from '../../src/config/catalog.js';
import { formatPath } from '../../src/config/object-path.js';
import type { DrainScope, NodeAgent } from '../../src/daemon/agent.js';
import type { Driver } from '../../src/drivers/driver.js';
import { KedgeError } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import { type Controller, done, type Outcome, type Pass, retry } from '../../src/runtime/controller.js';
import { SITE_KINDS, type SiteReader } from '../../src/runtime/site-reader.js';
import { Notifier } from '../../src/util/notifier.js';
import { Convergence } from './convergence.js';
import { LocalInstance, ownerPath } from './local-instance.js';
import { Observer } from './observer.js';

interface Tracked {
  local: LocalInstance;
  observer: Observer;
  /** The pass that is under way. */
  convergence?: Convergence;
}

/** Makes this node's resources match its Instance objects. */
export class InstanceController implements Controller, NodeAgent {
  readonly name = 'instance';
  readonly kind = instanceKind;
  readonly reads = SITE_KINDS;
  readonly writes = [{ kind: instanceKind, part: 'status' }] as const;
  /** Every action and every observation has a deadline of its own, which the user chooses. */
  readonly passTimeoutMs = Number.POSITIVE_INFINITY;
  readonly #tracked = new Map<string, Tracked>();
  readonly #passEnded = new Notifier();
  #wake: (key: string) => void = () => {};
  #drainScope: DrainScope | undefined;

  constructor(
    private readonly host: Host,
    private readonly catalog: Catalog<Driver>,
    private readonly sites: SiteReader,
  ) {}

  start(wake: (key: string) => void): void {
    this.#wake = wake;
  }

  stop(): void {
    for (const { observer } of this.#tracked.values()) observer.close();
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const instance = pass.get(instanceKind, key);
    if (instance?.spec.node !== this.sites.local.nodename) return done;
    let tracked: Tracked;
    try {
      tracked = this.#track(key, instance);
    } catch (error) {
      if (!(error instanceof KedgeError)) throw error;
      return this.#reportUnreadableLedger(instance, error, pass);
    }
    const { local, observer } = tracked;
    const site = this.sites.read(pass);
    const convergence = new Convergence({
      pass,
      instance,
      site,
      local,
      observer,
      isDraining: this.#isDraining(local),
    });
    tracked.convergence = convergence;
    try {
      return await convergence.run();
    } finally {
      tracked.convergence = undefined;
      if (convergence.isReleased) {
        observer.close();
        this.host.logs.release(local.path, [...(local.declared?.resources.keys() ?? [])]);
        this.#tracked.delete(key);
      }
      this.#passEnded.notify();
    }
  }

  async drain(scope: DrainScope, signal: AbortSignal): Promise<string[]> {
    this.#drainScope = scope;
    const draining = () => [...this.#tracked].filter(([, { local }]) => this.#isDraining(local));
    for (const [key, { local, convergence }] of draining()) {
      local.ledger.run.setbacks = {};
      convergence?.interrupt();
      this.#wake(key);
    }
    const stopFailures = ({ path, ledger }: LocalInstance): string[] =>
      Object.entries(ledger.run.setbacks)
        .filter(([rid, { kind }]) => kind === 'stop' && ledger.run.started[rid])
        .map(([rid, { failure }]) => `${formatPath(path)}: ${rid} failed to stop: ${failure?.message}`);
    const isSettled = ({ local, convergence }: Tracked): boolean =>
      stopFailures(local).length > 0 || (!convergence && Object.keys(local.ledger.run.started).length === 0);
    await this.#passEnded.until(() => draining().every(([, tracked]) => isSettled(tracked)), signal);
    return draining().flatMap(([, { local }]) => stopFailures(local));
  }

  #isDraining(local: LocalInstance): boolean {
    return this.#drainScope === 'all' || (this.#drainScope === 'own' && !local.isAdopted);
  }

  #track(key: string, instance: Instance): Tracked {
    const known = this.#tracked.get(key);
    if (known) return known;
    const local = new LocalInstance(ownerPath(instance), this.host, this.catalog);
    const tracked = { local, observer: new Observer(local, () => this.#wake(key)) };
    this.#tracked.set(key, tracked);
    return tracked;
  }

  /** Without its ledger nothing is known of an instance, so nothing is done to it. */
  async #reportUnreadableLedger(instance: Instance, error: KedgeError, pass: Pass): Promise<Outcome> {
    const message = `Nothing is done, as Kedge ${error.message}.`;
    const verdict = { phase: 'stalled', reason: 'UnreadableLedger', message } as const;
    await pass.writeStatus(instance, {
      observedGeneration: instance.metadata.generation,
      conditions: conditionsFor(verdict, instance.status?.conditions, new Date()),
      message,
      avail: 'undef',
      overall: 'undef',
      state: 'init',
      resources: {},
    });
    return retry(message);
  }
}
