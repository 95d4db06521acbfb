import { join } from 'node:path';
import type { MembershipSpec } from '../../../crds/membership.js';
import { KedgeError } from '../../errors.js';
import { Companion } from '../../host/companion.js';
import type { Host } from '../../host/host.js';
import { replaceFile } from '../../host/system/files.js';
import { findTool } from '../../host/system/tools.js';
import type { Store } from '../../store/store.js';
import { monotonicNow, sleep, withDeadline } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { etcdUrl, memberOf } from '../membership/members.js';

/** It hands its leadership over before it exits. */
const STOP_GRACE_MS = 3000;
const VERSION_MS = 5000;
export const ETCD_START_MS = 20_000;

export const NO_ETCD =
  "a voter needs etcd, which is not installed on this host; install it (Debian's package is etcd-server), or found the cluster with --etcd to use one that runs already";

export const hasEtcd = (): boolean => findTool('etcd') !== undefined;

export function requireEtcd(): string {
  const program = findTool('etcd');
  if (!program) throw new KedgeError('precondition', NO_ETCD);
  return program;
}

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
export class EtcdProcess extends Companion {
  constructor(private readonly host: Host) {
    super(host.paths, 'etcd', host.logs.file(join(host.paths.logs, 'etcd.log')));
    host.logs.keepRotated(this.log);
  }

  get dataFolder(): string {
    return join(this.host.paths.cluster, 'etcd');
  }

  /** Of the program that `launch` would run, such as `3.4.23`. */
  async version(): Promise<string> {
    const argv = [requireEtcd(), '--version'];
    const { stdout } = await withDeadline(VERSION_MS, undefined, (signal) =>
      this.host.processes.capture({ argv }, signal),
    );
    const version = /^etcd Version: (\S+)/m.exec(stdout)?.[1];
    if (!version) throw new KedgeError('precondition', `\`${argv.join(' ')}\` does not tell its version`);
    return version;
  }

  /** The list of members and `state` matter only until etcd has data of its own. */
  launch(identity: Identity, membership: MembershipSpec, state: 'new' | 'existing', moreFlags = {}): void {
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
      argv: [requireEtcd(), ...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`)],
      // A host with several addresses may call from one that its certificate lacks. The flag's name varies by version.
      env: {
        ETCD_EXPERIMENTAL_PEER_SKIP_CLIENT_SAN_VERIFICATION: 'true',
        ETCD_PEER_SKIP_CLIENT_SAN_VERIFICATION: 'true',
      },
    });
  }

  end(): Promise<void> {
    return this.stop(STOP_GRACE_MS);
  }
}
