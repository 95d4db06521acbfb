import { isIPv6 } from 'node:net';
import type { DrbdCopy, DrbdRecord } from '../../../crds/drbd-resource.js';

// The text that drbdadm reads. Pure.

export interface Setting {
  name: string;
  record: DrbdRecord;
  node: string;
  /** As `uname -n` gives it, by which drbdadm finds its own section. */
  hostname: string;
  disk: string;
  secret: string;
  /** While this file exists, DRBD is told that the peer is outdated. */
  permit: string;
  resyncRate: number;
  majorVersion: number;
}

/** The exit code by which a handler says so. */
const PEER_IS_OUTDATED = 4;

const forShell = (text: string): string => `'${text.replaceAll("'", `'"'"'`)}'`;
const quoted = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;
const block = (head: string, lines: readonly (string | false)[]): string[] => [
  `${head} {`,
  ...lines.flatMap((line) => (line ? `  ${line}` : [])),
  '}',
];

export function configurationOf(setting: Setting): string {
  const { name, record, node, hostname, disk, secret, permit, resyncRate, majorVersion } = setting;
  const isNine = majorVersion >= 9;
  // With it, a primary that loses its peer holds its writes back, and one without its peer asks before it is promoted.
  const fencing = 'fencing resource-and-stonith;';
  const kibibytes = Math.min(Math.max(Math.ceil(resyncRate / 1024), 250), 4 * 2 ** 20);
  const hostOf = (copy: DrbdCopy, index: number): string[] =>
    block(`on ${quoted(copy.node === node ? hostname : `peer-${copy.node}`)}`, [
      isNine && `node-id ${index};`,
      `address ${isIPv6(copy.address) ? `ipv6 [${copy.address}]` : copy.address}:${record.port};`,
    ]);
  const resource = block(`resource ${quoted(name)}`, [
    `device minor ${record.minor};`,
    `disk ${quoted(disk)};`,
    'meta-disk internal;',
    ...(isNine ? block('options', ['auto-promote no;']) : []),
    ...block('handlers', [
      `fence-peer ${quoted(`test -e ${forShell(permit)} && exit ${PEER_IS_OUTDATED}; exit 1`)};`,
    ]),
    ...block('disk', [
      !isNine && fencing,
      'on-io-error detach;',
      `resync-rate ${kibibytes}k;`,
      `c-max-rate ${kibibytes}k;`,
      `c-min-rate ${Math.ceil(kibibytes / 4)}k;`,
      'c-fill-target 4M;',
    ]),
    ...block('net', [
      isNine && fencing,
      'protocol C;',
      'cram-hmac-alg sha256;',
      `shared-secret ${quoted(secret)};`,
      // In seconds, and in tenths of one. Writes wait for this long when the secondary dies.
      'ping-int 1;',
      'ping-timeout 30;',
      'connect-int 2;',
      'max-buffers 8000;',
    ]),
    ...record.copies.flatMap(hostOf),
  ]);
  return ['# Kedge writes this file.', 'global { usage-count no; }', ...resource, ''].join('\n');
}
