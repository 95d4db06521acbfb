import type { Instance } from '../../crds/instance.js';
import type { Catalog } from '../../src/config/catalog.js';
import { Evaluator } from '../../src/config/evaluator.js';
import { formatPath, type ObjectPath, pathOf } from '../../src/config/object-path.js';
import { sectionsOf } from '../../src/config/sections.js';
import type { Site } from '../../src/config/site.js';
import type { Driver, Resource } from '../../src/drivers/driver.js';
import { messageOf } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import { ACTION_LOG } from '../../src/host/log-directory.js';
import type { LogFile } from '../../src/host/log-file.js';
import type { ProcessFamily } from '../../src/host/process-family.js';
import { isEmpty, sameJson } from '../../src/util/records.js';
import { type BoundResource, bind, type Declared, declare, needsRestart } from './declared.js';
import { Ledger } from './ledger.js';

/** What differs from one driver call to the next. */
export type CallContext = Pick<Resource, 'signal' | 'shutdown' | 'isFoundationUp' | 'isSelected'>;

export function ownerPath({ metadata, spec }: Instance): ObjectPath {
  return pathOf({
    kind: spec.owner.kind,
    metadata: { namespace: metadata.namespace, name: spec.owner.name },
  });
}

/** One instance on this node: what is declared of it, what was done for it, and its drivers' view. */
export class LocalInstance {
  readonly ledger: Ledger;
  /** Some of it was running before this daemon started. */
  readonly isAdopted: boolean;
  /** Absent while the configuration cannot be evaluated, and `configError` says why. */
  declared: Declared | undefined;
  configError: string | undefined;
  #declaredFor: { intent: string; site: Site } | undefined;
  readonly #bound = new WeakMap<object, BoundResource>();
  readonly #families = new Map<string, ProcessFamily>();

  constructor(
    readonly path: ObjectPath,
    readonly host: Host,
    private readonly catalog: Catalog<Driver>,
  ) {
    this.ledger = new Ledger(host.paths, path);
    this.isAdopted = !isEmpty(this.ledger.run.started);
    for (const rid of Object.keys(this.ledger.run.started)) host.logs.keepRotated(this.output(rid));
  }

  evaluate(instance: Instance, site: Site): Declared {
    const object = {
      path: this.path,
      uid: instance.spec.owner.uid,
      sections: sectionsOf(instance.spec.config),
    };
    return declare(new Evaluator(object, site, this.catalog), this.catalog);
  }

  /** Takes in the instance's present spec. Returns whether that is news. */
  refresh(instance: Instance, site: Site): boolean {
    const intent = `${instance.metadata.uid}/${instance.metadata.generation}`;
    if (this.#declaredFor?.intent === intent && this.#declaredFor.site === site) return false;
    this.#declaredFor = { intent, site };
    try {
      [this.declared, this.configError] = [this.evaluate(instance, site), undefined];
    } catch (error) {
      [this.declared, this.configError] = [undefined, messageOf(error)];
    }
    const { run } = this.ledger;
    // What failed under the old intent says nothing about the new one.
    if (run.intent !== intent) Object.assign(run, { intent, setbacks: {} });
    this.#takeLiveChanges();
    return true;
  }

  /** The resource as it was started, if it was. */
  running(rid: string): BoundResource | undefined {
    const config = this.ledger.run.started[rid]?.config;
    if (!config) return undefined;
    const declared = this.declared?.resources.get(rid);
    if (declared?.config === config) return declared;
    const bound = this.#bound.get(config) ?? bind(config, this.catalog);
    this.#bound.set(config, bound);
    return bound;
  }

  /** Every resource that is declared or still runs, each as it was started if it was. */
  resources(): BoundResource[] {
    const rids = new Set([
      ...(this.declared?.resources.keys() ?? []),
      ...Object.keys(this.ledger.run.started),
    ]);
    return [...rids].flatMap((rid) => this.running(rid) ?? this.declared?.resources.get(rid) ?? []);
  }

  output(rid: string): LogFile {
    return this.host.logs.of(this.path, rid);
  }

  log(rid: string | undefined, message: string): void {
    this.output(ACTION_LOG).append(`${new Date().toISOString()} ${rid ? `${rid}: ` : ''}${message}\n`);
  }

  /** The resource as its driver is to see it. */
  forDriver({ config, values }: BoundResource, context: CallContext): Resource {
    const { rid } = config;
    const { ledger } = this;
    const processes =
      this.#families.get(rid) ?? this.host.processes.family(`${formatPath(this.path)}\n${rid}`);
    this.#families.set(rid, processes);
    const provisioned = () =>
      ledger.provisioned[rid]?.driver === config.driver ? ledger.provisioned[rid] : undefined;
    return {
      ...context,
      rid,
      values,
      processes,
      object: { ...this.path, id: config.objectId },
      host: this.host,
      output: this.output(rid),
      log: (message) => this.log(rid, message),
      memo: {
        get: () => ledger.run.started[rid]?.memo,
        set(memo) {
          const record = ledger.run.started[rid];
          if (!record || sameJson(record.memo, memo)) return;
          record.memo = memo;
          ledger.trySave();
        },
      },
      provisionMemo: {
        get: () => provisioned()?.memo,
        set(memo) {
          ledger.provisioned[rid] = {
            driver: config.driver,
            isComplete: provisioned()?.isComplete ?? false,
            memo,
          };
          return ledger.saveProvisioned();
        },
      },
    };
  }

  /** A running resource takes on at once the changes that need no restart, such as a timeout. */
  #takeLiveChanges(): void {
    for (const [rid, record] of Object.entries(this.ledger.run.started)) {
      const [running, declared] = [this.running(rid), this.declared?.resources.get(rid)];
      if (!running || !declared || needsRestart(running, declared)) continue;
      this.ledger.isUnsaved ||= !sameJson(record.config, declared.config);
      record.config = declared.config;
    }
  }
}
