import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { MembershipSpec } from '../../../crds/membership.js';
import type { Host } from '../../host/host.js';
import type { LogFile } from '../../host/logs/log-file.js';
import { Companion } from '../../host/process/companion.js';
import { replaceFile } from '../../host/system/files.js';
import type { Store } from '../../store/store.js';
import { monotonicNow, sleep } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { etcdUrl, memberOf } from '../membership/members.js';
import { type EtcdProgram, peerSanFlag } from './etcd-program.js';

/** It hands its leadership over before it exits. */
const STOP_GRACE_MS = 3000;
export const ETCD_START_MS = 20_000;

export async function untilAnswering(store: Store, limitMs: number, isAlive: () => boolean): Promise<void> {
  for (const giveUpAt = monotonicNow() + limitMs; ; await sleep(50)) {
    try {
      return void (await store.revision());
    } catch (error) {
      if (monotonicNow() > giveUpAt || !isAlive()) throw error;
    }
  }
}

/** The etcd that Kedge runs on a voter. */
export class EtcdProcess extends Companion<LogFile> {
  constructor(private readonly host: Host) {
    super(host.paths, 'etcd', host.logs.file(join(host.paths.logs, 'etcd.log')));
    host.logs.keepRotated(this.log);
  }

  get dataFolder(): string {
    return join(this.host.paths.cluster, 'etcd');
  }

  /** The authorities that it was last launched with. */
  get trusted(): string {
    return readFileSync(join(this.host.paths.cluster, 'ca.crt'), 'utf8');
  }

  /** The list of members and `state` matter only until etcd has data of its own. */
  launch(
    program: EtcdProgram,
    identity: Identity,
    membership: MembershipSpec,
    state: 'new' | 'existing',
    moreFlags = {},
  ): void {
    const file = (name: string, pem: string): string => {
      replaceFile(join(this.host.paths.cluster, name), pem);
      return join(this.host.paths.cluster, name);
    };
    const tls = {
      'cert-file': file('node.crt', identity.certificate),
      'key-file': file('node.key', identity.key),
      'trusted-ca-file': file('ca.crt', identity.ca),
      'client-cert-auth': true,
    };
    const members = membership.etcdNodes.map(
      (node) => `${node}=${etcdUrl(memberOf(membership, node) ?? identity, 'etcdPeers')}`,
    );
    const flags = {
      name: identity.node,
      'data-dir': this.dataFolder,
      'listen-client-urls': etcdUrl(identity, 'etcdClients'),
      'advertise-client-urls': etcdUrl(identity, 'etcdClients'),
      'listen-peer-urls': etcdUrl(identity, 'etcdPeers'),
      'initial-advertise-peer-urls': etcdUrl(identity, 'etcdPeers'),
      'initial-cluster': members.join(','),
      'initial-cluster-state': state,
      ...tls,
      ...Object.fromEntries(Object.entries(tls).map(([flag, value]) => [`peer-${flag}`, value])),
      // A host with several addresses may call from one that its certificate lacks.
      [peerSanFlag(program)]: true,
      logger: 'zap',
      'log-level': 'warn',
      // A member that returns from a partition then unseats no leader.
      'pre-vote': true,
      // So that even a second round of an election is over within the dead time.
      'heartbeat-interval': 100,
      'election-timeout': 700,
      // It refuses changes for seconds after each. Kedge checks that a quorum remains.
      'strict-reconfig-check': false,
      // It holds this many writes in memory, on top of the 5,000 that it keeps for members that lag.
      'snapshot-count': 1000,
      ...moreFlags,
    };
    this.start({
      argv: [program.path, ...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`)],
    });
  }

  end(): Promise<void> {
    return this.stop(STOP_GRACE_MS);
  }
}
