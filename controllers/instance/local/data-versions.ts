import { oldestVersions } from '../../../crds/service.js';
import {
  MISSING,
  pathOfUse,
  type ResourceUse,
  usesIn,
  usesReadAtStart,
} from '../../../src/config/data-uses.js';
import { getOrAdd } from '../../../src/util/records.js';
import type { BoundResource, Declared } from '../model/declared.js';
import type { DataRecord } from '../model/records.js';
import type { Ledger } from '../state/ledger.js';
import type { Observations } from './observations.js';
import type { StoreLink } from './store-link.js';

/** What the versions need of their instance. */
interface Owner {
  ledger: Ledger;
  declared: Declared | undefined;
  link: StoreLink | undefined;
  observations: Observations;
  resources(): BoundResource[];
}

const uses = new WeakMap<BoundResource, ResourceUse[]>();

const usesOf = (resource: BoundResource): ResourceUse[] =>
  getOrAdd(uses, resource, () =>
    resource.values.disable
      ? []
      : usesIn(resource.config.rid, resource.driver?.keywords ?? {}, (name) =>
          Reflect.get(resource.values, name),
        ),
  );

/**
 * Which Configs and Secrets each resource was started with, and whether they have changed since. The leader
 * gives one instance after another its turn to restart, by changing its `data_digest`.
 */
export class DataVersions {
  /** By resource and then by path, the versions that its last upkeep has seen. */
  readonly #validated = new Map<string, Record<string, number>>();

  constructor(private readonly owner: Owner) {}

  /** For a resource that is about to start. */
  recordFor(resource: BoundResource): DataRecord | undefined {
    const digests = this.#currentDigests(resource);
    return digests && { digests, turn: this.#turn };
  }

  /** The paths of what has changed, or has been deleted, since the resource read it. */
  outdated(resource: BoundResource): string[] {
    return this.#changes(resource).map(([path]) => path);
  }

  /** With its new files refused, it would only read the old ones again. */
  mustRestart(resource: BoundResource): boolean {
    const isRefused = ({ config }: BoundResource): boolean =>
      this.owner.observations.of(config.rid).rejection !== undefined;
    return this.hasTurn(resource) && !this.owner.resources().some(isRefused);
  }

  hasTurn(resource: BoundResource): boolean {
    const record = this.owner.ledger.started[resource.config.rid]?.data;
    return record !== undefined && record.turn !== this.#turn && this.#wantsRestart(resource);
  }

  /**
   * Passes up a turn that is not needed, so that the next change waits for its own. What has no digest yet, as
   * after an upgrade, is taken to be current.
   */
  settle(): void {
    for (const resource of this.owner.resources()) {
      const started = this.owner.ledger.started[resource.config.rid];
      const current = started && this.#currentDigests(resource);
      if (!current) continue;
      this.owner.ledger.noteData(resource.config.rid, {
        digests: { ...current, ...started.data?.digests },
        turn: this.hasTurn(resource) ? started.data?.turn : this.#turn,
      });
    }
  }

  /**
   * Call before an upkeep, and call the result after it. Whoever waits for a changed Config can then tell a status
   * from before its validation.
   */
  beginUpkeep(resource: BoundResource): () => void {
    const { link } = this.owner;
    const checked =
      link && ('validate' in resource.values || resource.driver?.vetsChanges) ? usesOf(resource) : [];
    const versions = checked.map((use) => [pathOfUse(use), link?.versionOf(use) ?? 0]);
    return () => {
      if (versions.length > 0) this.#validated.set(resource.config.rid, Object.fromEntries(versions));
      else this.#validated.delete(resource.config.rid);
    };
  }

  /** Of the started resources. */
  get validated(): Record<string, number> | undefined {
    const started = [...this.#validated].filter(
      ([rid]) => this.owner.ledger.started[rid]?.phase === 'started',
    );
    return oldestVersions(started.map(([, versions]) => versions));
  }

  get #turn(): string | undefined {
    return this.owner.declared?.object.data_digest;
  }

  /** Without all of its data it would not start again. */
  #wantsRestart(resource: BoundResource): boolean {
    const changes = resource.values.restart_on_change ? this.#changes(resource) : [];
    return changes.length > 0 && changes.every(([, digest]) => digest !== MISSING);
  }

  #changes(resource: BoundResource): [string, string][] {
    const read = this.owner.ledger.started[resource.config.rid]?.data?.digests;
    if (!read) return [];
    return Object.entries(this.#currentDigests(resource) ?? {}).filter(
      ([path, digest]) => (read[path] ?? digest) !== digest,
    );
  }

  #currentDigests(resource: BoundResource): Record<string, string> | undefined {
    const { restart_on_change: restarts } = resource.values;
    const others = restarts
      ? this.owner.resources().filter(({ config }) => config.rid !== resource.config.rid)
      : [];
    const read = usesReadAtStart(resource.config.rid, [resource, ...others].flatMap(usesOf), restarts);
    return read.length > 0 ? this.owner.link?.digestsOf(read) : undefined;
  }
}
