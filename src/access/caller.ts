import type { EventSpec } from '../../crds/event.js';
import { findKind } from '../../crds/index.js';
import type { Manifest } from '../../crds/meta.js';
import { parseGrant } from '../../crds/user.js';
import { KedgeError } from '../errors.js';

/** Each role may do all that those before it may. */
const ROLES = ['guest', 'operator', 'admin', 'root'] as const;
export type Role = (typeof ROLES)[number];

/** `*` leaves this namespace out, as it holds the safe. */
const SYSTEM_NAMESPACE = 'system';

/** Who is asking, and what they have been granted. */
export class Caller {
  /** Each grant is `root`, `ROLE:NAMESPACE` or `ROLE:NAMESPACE:KIND,KIND`. */
  constructor(
    readonly name: string,
    readonly grants: readonly string[],
  ) {}

  get isRoot(): boolean {
    return this.grants.includes('root');
  }

  /**
   * Without a kind the question is about all of them. Without a namespace it is about the cluster as a whole, which
   * is for root, and for a grant in `*` that names a kind of the user's.
   */
  has(role: Role, namespace: string | undefined, kind?: string): boolean {
    if (this.isRoot) return true;
    const isNamed = (word: string): boolean =>
      (findKind(word)?.name.toLowerCase() ?? word) === kind?.toLowerCase();
    return this.#grantsOf(role).some(({ namespace: granted, kinds }) => {
      if (kinds && !kinds.some(isNamed)) return false;
      if (!namespace) return granted === '*' && kinds !== undefined && !findKind(kind ?? '');
      return granted === namespace || (granted === '*' && namespace !== SYSTEM_NAMESPACE);
    });
  }

  hasAnywhere(role: Role): boolean {
    return this.isRoot || this.#grantsOf(role).length > 0;
  }

  sees({ kind, metadata, spec }: Manifest): boolean {
    if (kind !== 'Event') return this.has('guest', metadata.namespace, kind);
    // An event goes with what it is about. Those about cluster-scoped objects are filed under the root namespace.
    const { subject } = spec as EventSpec;
    return this.has('guest', subject.isClusterScoped ? undefined : metadata.namespace, subject.kind);
  }

  lacks(role: Role, namespace: string | undefined, kind?: string): string {
    const isLimited = kind && this.grants.some((grant) => parseGrant(grant).kinds);
    const where = `${role} in the namespace ${namespace}${isLimited ? ` for the kind ${kind}` : ''}`;
    return `${this.name} does not have the role ${namespace && role !== 'root' ? where : 'root'}`;
  }

  require(role: Role, namespace: string | undefined, what: string, kind?: string): void {
    if (!this.has(role, namespace, kind))
      throw new KedgeError('denied', `${this.lacks(role, namespace, kind)}, which ${what} needs`);
  }

  #grantsOf(role: Role): ReturnType<typeof parseGrant>[] {
    return this.grants
      .map(parseGrant)
      .filter((grant) => ROLES.indexOf(grant.role as Role) >= ROLES.indexOf(role));
  }
}

/** Whoever can open the local socket owns the daemon. */
export const LOCAL_CALLER = new Caller('local', ['root']);
