import { statSync } from 'node:fs';
import { KedgeError } from '../../errors.js';
import type { Processes } from '../../host/process/processes.js';
import { findProgram, SYSTEM_PATH } from '../../host/system/tools.js';
import { withDeadline } from '../../util/time.js';

// Which etcd a voter runs, and what differs between its versions.

/** The releases whose flags and log Kedge knows, oldest first. */
export const KNOWN_ETCD_RELEASES = ['3.4', '3.5', '3.6', '3.7'];
const VERSION_MS = 5000;

export const NO_ETCD =
  "a voter needs etcd, which is not installed on this host; install it (Debian's package is etcd-server), or found the cluster with --etcd to use one that runs already";

export interface EtcdProgram {
  path: string;
  /** Such as `3.4.23`. */
  version: string;
}

/** Unlike other tools, one on the daemon's PATH wins, as people install a newer etcd beside their system's. */
export const findEtcd = (searchPath = process.env.PATH): string | undefined =>
  findProgram('etcd', [searchPath, SYSTEM_PATH].filter(Boolean).join(':'));

export const isKnownEtcd = (version: string): boolean =>
  KNOWN_ETCD_RELEASES.some((release) => version.startsWith(`${release}.`));

const isBefore = (version: string, release: string): boolean =>
  version.localeCompare(release, 'en', { numeric: true }) < 0;

export const describeKnownEtcd = (): string =>
  `etcd ${KNOWN_ETCD_RELEASES[0]} to ${KNOWN_ETCD_RELEASES.at(-1)}`;

/** 3.6 takes either spelling but not both, and 3.7 only the new one. */
export const peerSanFlag = ({ version }: EtcdProgram): string =>
  `${isBefore(version, '3.6') ? 'experimental-' : ''}peer-skip-client-san-verification`;

/** By the file's identity, so that an upgrade of the package is seen. */
let lastAsked: { file: string; version: string } | undefined;

async function versionOf(path: string, processes: Processes): Promise<string> {
  const { dev, ino, ctimeMs } = statSync(path);
  const file = [dev, ino, ctimeMs].join();
  if (lastAsked?.file === file) return lastAsked.version;
  const { stdout } = await withDeadline(VERSION_MS, undefined, (signal) =>
    processes.capture({ argv: [path, '--version'] }, signal),
  );
  const version = /^etcd Version: (\S+)/m.exec(stdout)?.[1];
  if (!version) throw new KedgeError('precondition', `\`${path} --version\` does not tell its version`);
  lastAsked = { file, version };
  return version;
}

/** One that is newer than Kedge knows is tried, as an upgrade of the host must not cost the cluster a voter. */
export async function requireEtcd(processes: Processes): Promise<EtcdProgram> {
  const path = findEtcd();
  if (!path) throw new KedgeError('precondition', NO_ETCD);
  const version = await versionOf(path, processes);
  if (isBefore(version, KNOWN_ETCD_RELEASES[0] ?? ''))
    throw new KedgeError(
      'precondition',
      `${path} is version ${version}, and Kedge needs ${describeKnownEtcd()}`,
    );
  return { path, version };
}
