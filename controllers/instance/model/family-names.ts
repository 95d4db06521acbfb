import { groupOf } from '../../../src/config/catalog.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';

/** These run users' programs, and in numbers. The tools of other drivers are few, and keep their marks. */
export const isWorkload = (rid: string): boolean => ['app', 'task'].includes(groupOf(rid));

/**
 * What an instance's process families and their cgroups are called. The daemon, the next daemon and the guard
 * all find processes by these, so they must never change.
 */
export class FamilyNames {
  /** The instance's own cgroup, which holds all the others. */
  readonly cgroup: string;

  constructor(private readonly path: ObjectPath) {
    this.cgroup = `${path.namespace}+${path.kind}+${path.name}`;
  }

  /** The resource's own processes, or those of one run of a task. */
  of(rid: string, runId?: string): { name: string; cgroup: string } {
    const run = runId ? [runId] : [];
    return {
      name: [formatPath(this.path), rid, ...run].join('\n'),
      cgroup: [this.cgroup, rid, ...run].join('/'),
    };
  }

  /** The commands that are run for the resource. */
  beside(rid: string, part: 'commands' | 'probes'): { name: string; cgroup: string } {
    const { name, cgroup } = this.of(rid);
    return { name: `${name}\n${part}`, cgroup: `${cgroup}@${part}` };
  }
}
