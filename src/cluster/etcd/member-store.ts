import type { MembershipSpec } from '../../../crds/membership.js';
import type { Paths } from '../../host/system/paths.js';
import { EtcdStore } from '../../store/etcd/etcd-store.js';
import type { Entry } from '../../store/store.js';
import { etcdTargetOf, type Identity } from '../membership/identity.js';
import { examine, RolledBack, refusalFor } from './store-vetting.js';

// The cluster's store as a member's two processes open it: unavailable for as long as it is not fit for use.

/** It keeps the base that it was opened with, so after a rollback the daemon needs a new one. */
export function openDaemonStore(
  paths: Paths,
  identity: Identity,
  membership: () => MembershipSpec,
): EtcdStore {
  const base = identity.revisionBase;
  const store: EtcdStore = new EtcdStore(
    {
      ...etcdTargetOf(identity, membership),
      vet: async (read) =>
        refusalFor(
          await examine(read, { paths, identity, base, newestSeen: store.newestSeen }),
          identity.node,
        ),
    },
    base,
  );
  return store;
}

/** A guard has no watch whose end would tell it of a new etcd, so each read is checked before it is believed. */
export class GuardStore extends EtcdStore {
  constructor(
    private readonly paths: Paths,
    private readonly identity: Identity,
    membership: () => MembershipSpec,
  ) {
    super(etcdTargetOf(identity, membership));
  }

  protected override get base(): number {
    return this.identity.revisionBase;
  }

  override async get(key: string): Promise<Entry | undefined> {
    const { paths, identity, base } = this;
    const entry = await super.get(key);
    const finding = await examine(this.connection.read, { paths, identity, base, newestSeen: 0 });
    if (base !== this.base) throw new RolledBack();
    // Guards must go on evicting while a rollback is mended, as that waits for every node that is in.
    const refusal = finding.state === 'open' ? undefined : refusalFor(finding, identity.node);
    if (refusal) throw refusal;
    return entry;
  }
}
