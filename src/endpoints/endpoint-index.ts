import { type Instance, instanceKind } from '../../crds/instance.js';
import { type MembershipSpec, membershipKind } from '../../crds/membership.js';
import { serviceKind } from '../../crds/service.js';
import { MEMBERSHIP_KEY } from '../cluster/membership/store.js';
import type { Mirror } from '../runtime/mirror.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { getOrAdd } from '../util/records.js';
import { type Endpoint, endpointsOf, isBelieved, servicesOf } from './endpoints.js';

/** A resource that sends traffic to a service's endpoints. */
export interface Balancer {
  /** Such as `app#1 of lb on n1`. */
  name: string;
  /** The tickets of the leaving endpoints that it has finished with. */
  drained: string[];
}

interface Watch {
  seen: string;
  look(): unknown;
  onChange(): void;
}

/** By service, the instances that have to do with it, by their own keys. */
type Relation = Map<ObjectKey, Map<ObjectKey, Instance>>;

const followedBy = ({ status }: Instance): string[] =>
  Object.values(status?.resources ?? {}).flatMap(({ follows }) => follows ?? []);

const servedBy = (instance: Instance): string[] =>
  instance.spec.owner.kind === serviceKind.name ? servicesOf(instance) : [];

/**
 * Finds a service's endpoints and its balancers without a walk through every instance. It follows the mirror,
 * which holds the last state while the store is away.
 */
export class EndpointIndex {
  readonly #serving: Relation = new Map();
  readonly #following: Relation = new Map();
  readonly #watches = new Map<ObjectKey, Set<Watch>>();

  constructor(private readonly mirror: Mirror) {
    for (const instance of mirror.list(instanceKind))
      this.#take(objectKey(instance.metadata), undefined, instance);
    mirror.subscribe(({ kind, key, before, after }) => {
      if (kind === instanceKind.name)
        this.#take(key, before as Instance | undefined, after as Instance | undefined);
      else if (kind === membershipKind.name) this.#notify(this.#watches.keys());
    });
    // The first load is told while it is still incomplete.
    void mirror.reached(1).then(() => this.#notify(this.#watches.keys()));
  }

  /** Nothing while the store has yet to be read: a balancer then keeps what it has. */
  endpointsOf(service: ObjectKey): Endpoint[] | undefined {
    if (!this.mirror.isLoaded) return undefined;
    return endpointsOf(this.#serving.get(service)?.values() ?? [], this.#membership);
  }

  balancersOf(service: ObjectKey): Balancer[] {
    const instances = [...(this.#following.get(service)?.values() ?? [])];
    return instances
      .filter((instance) => isBelieved(instance, this.#membership))
      .flatMap(({ metadata: { namespace }, spec, status }) =>
        Object.entries(status?.resources ?? {})
          .filter(([, { follows }]) => follows?.some((name) => objectKey({ namespace, name }) === service))
          .map(([rid, { drained = [] }]) => ({
            name: `${rid} of ${spec.owner.name} on ${spec.node}`,
            drained,
          })),
      );
  }

  /** These call back after each change, and return the way to stop. */
  watchEndpoints(service: ObjectKey, onChange: () => void): () => void {
    return this.#watch(service, () => this.endpointsOf(service), onChange);
  }

  watchBalancers(service: ObjectKey, onChange: () => void): () => void {
    return this.#watch(service, () => this.balancersOf(service), onChange);
  }

  get #membership(): MembershipSpec | undefined {
    return this.mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec;
  }

  #watch(service: ObjectKey, look: () => unknown, onChange: () => void): () => void {
    const watch = { seen: JSON.stringify(look()), look, onChange };
    const watches = getOrAdd(this.#watches, service, () => new Set()).add(watch);
    return () => {
      if (watches.delete(watch) && watches.size === 0) this.#watches.delete(service);
    };
  }

  #take(key: ObjectKey, before: Instance | undefined, after: Instance | undefined): void {
    const keysOf = (instance: Instance | undefined, namesOf: (of: Instance) => string[]): ObjectKey[] =>
      instance
        ? namesOf(instance).map((name) => objectKey({ namespace: instance.metadata.namespace, name }))
        : [];
    const touched = new Set<ObjectKey>();
    for (const [relation, namesOf] of [
      [this.#serving, servedBy],
      [this.#following, followedBy],
    ] as const) {
      for (const service of keysOf(before, namesOf)) {
        if (relation.get(service)?.delete(key) && relation.get(service)?.size === 0) relation.delete(service);
        touched.add(service);
      }
      for (const service of keysOf(after, namesOf)) {
        getOrAdd(relation, service, () => new Map()).set(key, after as Instance);
        touched.add(service);
      }
    }
    this.#notify(touched);
  }

  #notify(services: Iterable<ObjectKey>): void {
    for (const watch of [...services].flatMap((service) => [...(this.#watches.get(service) ?? [])])) {
      const seen = JSON.stringify(watch.look());
      if (seen === watch.seen) continue;
      watch.seen = seen;
      watch.onChange();
    }
  }
}
