import type { ActiveCondition } from '../../../crds/conditions.js';
import {
  currentCopiesOf,
  type DrbdRecord,
  type DrbdReport,
  drbdResourceKind,
  hasCopy,
} from '../../../crds/drbd-resource.js';
import type { InstanceReport } from '../../../crds/instance.js';
import type { Reader } from '../../../src/runtime/controller.js';
import { objectKey } from '../../../src/store/objects.js';
import { groupBy } from '../../../src/util/records.js';

// How DRBD disks bear on placement and on status. The nodes keep the data safe whatever is decided here.

export interface NodeReport {
  node: string;
  resources: InstanceReport['resources'];
  /** What it says is no longer true. */
  isAway: boolean;
}

export class DrbdDisk {
  readonly #current: string[];

  constructor(
    private readonly name: string,
    private readonly record: DrbdRecord,
    /** Of the nodes that are there. */
    private readonly reports: ReadonlyMap<string, DrbdReport>,
  ) {
    this.#current = currentCopiesOf(record);
  }

  /** Why the node cannot be the primary, as a clause. */
  exclusionOf(node: string): string | undefined {
    const { name, record } = this;
    if (!hasCopy(record, node))
      return `the copies of ${name} are on ${record.copies.map((copy) => copy.node).join(' and ')}, and not on ${node}`;
    if (!record.syncSet || this.#current.join() === node) return undefined;
    if (this.#current.length === 0)
      return `the only current copy of ${name} was destroyed (\`kedge drbd force ${name} --node NODE\` takes an outdated one)`;
    const { disk = 'UpToDate', resyncPercent } = this.reports.get(node) ?? {};
    // A node that is in the middle of a start tells of its disk late. With its peer there, it is soon level anyway.
    const hasPeer = this.#current.every((copy) => this.reports.get(copy)?.disk);
    if (this.#current.includes(node) && (hasPeer || !['Inconsistent', 'Outdated'].includes(disk)))
      return undefined;
    if (resyncPercent !== undefined) return `the copy of ${name} on ${node} is being resynchronised`;
    return disk === 'Inconsistent'
      ? `the copy of ${name} on ${node} is incomplete, and needs the other`
      : `the copy of ${name} on ${node} is outdated (\`kedge drbd force ${name} --node ${node}\` takes it as it is)`;
  }

  /** Whether both copies are about to be current. */
  get isResyncing(): boolean {
    const isLevel = ({ disk, peerDisk }: DrbdReport): boolean =>
      disk === 'UpToDate' && peerDisk === 'UpToDate';
    return [...this.reports.values()].some(
      (report) => report.resyncPercent !== undefined || (isLevel(report) && this.#current.length === 1),
    );
  }

  get divergence(): ActiveCondition | undefined {
    const { name, record } = this;
    const connections = [...this.reports.values()].map(({ connection }) => connection);
    if (record.discards || !connections.includes('split brain') || connections.includes('connected'))
      return undefined;
    const message =
      `The copies of ${name} on ${record.copies.map(({ node }) => node).join(' and ')} were written apart, which DRBD calls a split brain. ` +
      `Save what you need from the one to give up, then run \`kedge drbd discard ${name} --node NODE\`.`;
    return { phase: 'stalled', reason: 'CopiesDiverged', message };
  }

  /** Nothing while both copies have every write, and before there is any. */
  get degradation(): ActiveCondition | undefined {
    const { name, record, reports } = this;
    const nodes = record.copies.map(({ node }) => node);
    const lacking =
      nodes.find((node) => !this.#current.includes(node)) ??
      nodes.find((node) => reports.get(node)?.disk !== 'UpToDate');
    const isJoined = nodes.every((node) => reports.get(node)?.connection === 'connected');
    if (!record.syncSet || (!lacking && isJoined)) return undefined;
    const percent = [...reports.values()].find((report) => report.resyncPercent !== undefined)?.resyncPercent;
    if (this.isResyncing) {
      const message = `The copy of ${name} on ${lacking ?? nodes[1]} is ${percent === undefined ? 'about to count as current' : `being resynchronised: ${percent}%`}.`;
      return { phase: 'reconciling', reason: 'Synchronizing', message };
    }
    const message = lacking
      ? `${name} has no second current copy, as ${this.#whatAils(lacking)}. It cannot fail over until that is mended.`
      : `The copies of ${name} are not connected.`;
    return { phase: this.#current.length < 2 ? 'stalled' : 'reconciling', reason: 'Unreplicated', message };
  }

  #whatAils(node: string): string {
    const report = this.reports.get(node);
    if (!report) return `${node} is away, or has its copy stopped or unprovisioned`;
    if (report.fault) return `on ${node}, ${report.fault}`;
    if (!report.disk) return `the copy on ${node} is not up`;
    if (report.disk === 'Diskless') return `the disk on ${node} has failed`;
    return [...this.reports.values()].some(({ connection }) => connection === 'refused')
      ? `DRBD refuses to join the copies, and the kernel's log on ${node} says why`
      : `the copy on ${node} is not connected, on port ${this.record.port}`;
  }
}

/** The disks that the nodes of one object tell of. */
export function drbdDisksIn(nodes: readonly NodeReport[], reader: Reader): DrbdDisk[] {
  const told = nodes.flatMap(({ node, resources, isAway }) =>
    Object.values(resources).flatMap(({ drbd }) => (drbd ? { node, isAway, drbd } : [])),
  );
  return [...groupBy(told, ({ drbd }) => drbd.name)].flatMap(([name, all]) => {
    const found = reader.get(drbdResourceKind, objectKey({ name }));
    const reports = new Map(all.flatMap(({ node, isAway, drbd }) => (isAway ? [] : [[node, drbd] as const])));
    return found ? new DrbdDisk(name, found.spec, reports) : [];
  });
}
