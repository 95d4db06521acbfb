import { groupBy } from '../../util/records.js';
import { monotonicNow } from '../../util/time.js';
import { familyMark, readMark } from '../system/marks.js';
import {
  listPids,
  type ProcessIdentity,
  type ProcessInfo,
  readProcess,
  sameProcess,
} from '../system/procfs.js';

const RECENT_MS = 1000;

export interface MarkedProcess extends ProcessInfo {
  mark: string | undefined;
  isReread?: boolean;
}

function bornSince(pid: number): MarkedProcess[] {
  const info = pid === process.pid ? undefined : readProcess(pid);
  return info && !info.isZombie ? [{ ...info, mark: undefined }] : [];
}

/** The living processes at one moment. */
export class ProcessSnapshot {
  readonly #byPid: Map<number, MarkedProcess>;
  readonly #byMark: Map<string | undefined, MarkedProcess[]>;
  readonly #bySession: Map<number, MarkedProcess[]>;
  readonly #byParent: Map<number, MarkedProcess[]>;

  constructor(processes: readonly MarkedProcess[]) {
    this.#byPid = new Map(processes.map((entry) => [entry.pid, entry]));
    this.#byMark = groupBy(processes, (entry) => familyMark(entry.mark));
    this.#bySession = groupBy(processes, (entry) => entry.session);
    this.#byParent = groupBy(processes, (entry) => entry.parent);
  }

  /**
   * The processes that carry the mark, are known, are in one of the sessions or have one of the `pids`, with
   * all that descend from those, oldest first.
   */
  tree(
    mark: string,
    { known, sessions, pids }: { known: readonly ProcessIdentity[]; sessions: number[]; pids: number[] },
  ): MarkedProcess[] {
    const members = new Set([
      ...pids.flatMap((pid) => this.#byPid.get(pid) ?? bornSince(pid)),
      ...(this.#byMark.get(familyMark(mark)) ?? []).filter((entry) => entry.mark?.startsWith(mark)),
      ...known.flatMap((identity) =>
        [this.#byPid.get(identity.pid) ?? []].flat().filter((now) => sameProcess(identity, now)),
      ),
      ...sessions.flatMap((session) => this.#bySession.get(session) ?? []),
    ]);
    for (const { pid } of members) {
      // A session that a member leads holds nothing but that member's descendants, orphans included.
      for (const relative of this.#bySession.get(pid) ?? []) members.add(relative);
      for (const child of this.#byParent.get(pid) ?? []) members.add(child);
    }
    return [...members].sort((a, b) => a.startTime - b.startTime || a.pid - b.pid);
  }
}

/** Reads the host's processes in bulk: all who ask in one turn of the event loop share one scan. */
export class ProcessTable {
  /** Children that have not been reaped. Their ids cannot have been reused, so they need no reading. */
  readonly #children = new Map<number, MarkedProcess>();
  #lastScan = new Map<number, MarkedProcess>();
  #next: Promise<ProcessSnapshot> | undefined;
  /** `launched` has the marks of the families that have got a child since. */
  #latest: { snapshot: ProcessSnapshot; at: number; launched: Set<string | undefined> } | undefined;

  /** A snapshot taken after this call. */
  snapshot(): Promise<ProcessSnapshot> {
    this.#next ??= new Promise(setImmediate).then(() => {
      this.#next = undefined;
      this.#latest = { snapshot: this.#scan(), at: monotonicNow(), launched: new Set() };
      return this.#latest.snapshot;
    });
    return this.#next;
  }

  /** The last snapshot, if it is recent and nothing with this mark has been launched since. */
  recentFor(mark: string): ProcessSnapshot | undefined {
    const latest = this.#latest;
    const isGood = latest && monotonicNow() - latest.at < RECENT_MS && !latest.launched.has(familyMark(mark));
    return isGood ? latest.snapshot : undefined;
  }

  addChild(child: MarkedProcess, exited: Promise<unknown>): void {
    this.#latest?.launched.add(familyMark(child.mark));
    this.#children.set(child.pid, child);
    const forget = (): void => void this.#children.delete(child.pid);
    exited.then(forget, forget);
  }

  #scan(): ProcessSnapshot {
    const scan = new Map<number, MarkedProcess>();
    for (const pid of listPids()) {
      // The daemon may itself have been started from inside a workload.
      const entry = pid === process.pid ? undefined : (this.#children.get(pid) ?? this.#read(pid));
      if (entry) scan.set(pid, entry);
    }
    this.#lastScan = scan;
    return new ProcessSnapshot([...scan.values()]);
  }

  #read(pid: number): MarkedProcess | undefined {
    const info = readProcess(pid);
    if (!info || info.isZombie) return undefined;
    // Kernel threads have no session, and all of our processes have one.
    if (info.session === 0) return undefined;
    const before = this.#lastScan.get(pid);
    // A process that is in the middle of an exec shows no environment, so "no mark" is trusted
    // only from its second reading on.
    if (!sameProcess(before, info)) return { ...info, mark: readMark(pid) };
    return { ...info, mark: before?.mark ?? (before?.isReread ? undefined : readMark(pid)), isReread: true };
  }
}
