import type { EventSpec } from '../../crds/event.js';
import type { Manifest } from '../../crds/meta.js';
import { KedgeError } from '../errors.js';

/** Each role may do all that those before it may. */
const ROLES = ['guest', 'operator', 'admin', 'root'] as const;
export type Role = (typeof ROLES)[number];

/** `*` leaves this namespace out, as it holds the safe. */
const SYSTEM_NAMESPACE = 'system';

/** Who is asking, and what they have been granted. */
export class Caller {
  /** Each grant is `root`, or `ROLE:NAMESPACE`. */
  constructor(
    readonly name: string,
    readonly grants: readonly string[],
  ) {}

  get isRoot(): boolean {
    return this.grants.includes('root');
  }

  /** Without a namespace the question is about the cluster as a whole, which is only for root. */
  has(role: Role, namespace: string | undefined): boolean {
    if (this.isRoot || !namespace) return this.isRoot;
    return this.#namespacesWith(role).some(
      (granted) => granted === namespace || (granted === '*' && namespace !== SYSTEM_NAMESPACE),
    );
  }

  hasAnywhere(role: Role): boolean {
    return this.isRoot || this.#namespacesWith(role).length > 0;
  }

  sees({ kind, metadata, spec }: Manifest): boolean {
    // Events about cluster-scoped objects are filed under the root namespace.
    const isAboutCluster = kind === 'Event' && (spec as EventSpec).subject.isClusterScoped;
    return this.has('guest', isAboutCluster ? undefined : metadata.namespace);
  }

  lacks(role: Role, namespace: string | undefined): string {
    return `${this.name} does not have the role ${namespace && role !== 'root' ? `${role} in the namespace ${namespace}` : 'root'}`;
  }

  require(role: Role, namespace: string | undefined, what: string): void {
    if (!this.has(role, namespace))
      throw new KedgeError('denied', `${this.lacks(role, namespace)}, which ${what} needs`);
  }

  #namespacesWith(role: Role): string[] {
    return this.grants.flatMap((grant) => {
      const [granted, namespace = ''] = grant.split(':');
      return ROLES.indexOf(granted as Role) >= ROLES.indexOf(role) ? namespace : [];
    });
  }
}

/** Whoever can open the local socket owns the daemon. */
export const LOCAL_CALLER = new Caller('local', ['root']);
