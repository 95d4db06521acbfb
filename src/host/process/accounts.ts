import { KedgeError } from '../../errors.js';
import { requireTool } from '../system/tools.js';
import type { Processes } from './processes.js';

export interface Account {
  uid: number;
  gid: number;
  /** Absent for a numeric id that no account has. */
  name?: string;
  home?: string;
}

/** Finds users and groups as the system does, so that LDAP and the like are included. */
export class Accounts {
  constructor(private readonly processes: Processes) {}

  async user(nameOrId: string, signal: AbortSignal): Promise<Account> {
    const [name, , uid, gid, , home] = await this.#lookUp('passwd', nameOrId, signal);
    if (uid !== undefined) return { uid: Number(uid), gid: Number(gid), name, home };
    if (/^\d+$/.test(nameOrId)) return { uid: Number(nameOrId), gid: Number(nameOrId) };
    throw new KedgeError('precondition', `there is no user named ${nameOrId} on this host`);
  }

  async groupId(nameOrId: string, signal: AbortSignal): Promise<number> {
    if (/^\d+$/.test(nameOrId)) return Number(nameOrId);
    const [, , gid] = await this.#lookUp('group', nameOrId, signal);
    if (gid === undefined)
      throw new KedgeError('precondition', `there is no group named ${nameOrId} on this host`);
    return Number(gid);
  }

  async #lookUp(database: string, key: string, signal: AbortSignal): Promise<string[]> {
    const argv = [requireTool('getent'), database, '--', key];
    const { code, stdout } = await this.processes.capture({ argv }, signal);
    return code === 0 ? stdout.trim().split(':') : [];
  }
}
