import { closeSync, openSync } from 'node:fs';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { parseAddress } from '../../config/language/address.js';
import { canonicalAddress } from '../../util/ip/address.js';
import { oneLine } from '../../util/text.js';
import { abortable, withDeadline } from '../../util/time.js';

export const MASTER_SOCKET = 'master.sock';
const ANSWER_MS = 5000;
/** A line of commands must fit in HAProxy's buffer of 16 KiB. */
const COMMANDS_PER_LINE = 40;

export interface SocketAddress {
  address: string;
  port: number;
}

/** A `server` of a backend, as one worker has it. */
export interface Server extends SocketAddress {
  backend: string;
  name: string;
  /** One that is `down` is enabled, and fails HAProxy's own check. */
  state: 'up' | 'down' | 'disabled';
  connections: number;
}

export type ServerChange = Pick<Server, 'backend' | 'name'> &
  ({ action: 'enable' | 'disable' } | { action: 'move'; to: SocketAddress });

export interface Workers {
  current: number | undefined;
  /** Those that finish their connections after a reload. */
  old: number[];
  /** Since the last reload that worked. HAProxy 2.4 does not count them. */
  failedReloads: number;
}

function parseWorkers(answer: string): Workers {
  if (!/^\d+\s+master\b/m.test(answer)) throw new Error(`HAProxy lists no processes: ${oneLine(answer)}`);
  const [current = [], old = []] = answer
    .split('# old workers')
    .map((part) => [...part.matchAll(/^(\d+)\s+worker\b/gm)].map(([, pid]) => Number(pid)));
  return {
    current: current.length === 1 ? current[0] : undefined,
    old,
    failedReloads: Number(/\[failed: *(\d+)\]/.exec(answer)?.[1] ?? 0),
  };
}

function parseServers(answer: string): Server[] {
  const [header = '', ...rows] = answer.trim().split('\n');
  if (!header.startsWith('# pxname,')) throw new Error(`HAProxy lists no servers: ${oneLine(answer)}`);
  const columns = header.slice(2).split(',');
  return rows.flatMap((row): Server | [] => {
    // The description of a check is quoted, and may hold commas.
    const cells = row.replace(/"[^"]*"/g, '').split(',');
    const cell = (name: string): string => cells[columns.indexOf(name)] ?? '';
    const { host = '', port } = parseAddress(cell('addr')) ?? {};
    const address = canonicalAddress(host);
    if (!address || !port) return [];
    const status = cell('status');
    const state = status.startsWith('MAINT') ? 'disabled' : status.startsWith('DOWN') ? 'down' : 'up';
    const connections = Number(cell('scur'));
    return { backend: cell('pxname'), name: cell('svname'), address, port, state, connections };
  });
}

export function commandOf(change: ServerChange): string {
  const words =
    change.action === 'move'
      ? ['addr', change.to.address, 'port', String(change.to.port)]
      : ['state', change.action === 'enable' ? 'ready' : 'maint'];
  const odd = [change.backend, change.name, ...words].find((word) => !/^[\w.:-]+$/.test(word));
  if (odd !== undefined) throw new Error(`${JSON.stringify(odd)} cannot be part of a command to HAProxy`);
  return `set server ${change.backend}/${change.name} ${words.join(' ')}`;
}

/** The runtime API of an HAProxy in master-worker mode. Only the master's socket also reaches old workers. */
export class MasterCli {
  constructor(private readonly folder: string) {}

  async workers(): Promise<Workers> {
    return parseWorkers(await this.#ask('show proc'));
  }

  async servers(worker: number): Promise<Server[]> {
    return parseServers(await this.#ask(`@!${worker} show stat -1 4 -1`));
  }

  /** HAProxy's answers do not tell success from failure, so read the servers again. */
  async change(worker: number, changes: readonly ServerChange[]): Promise<void> {
    await this.#tell(worker, changes.map(commandOf));
  }

  async closeConnections(worker: number, servers: readonly Server[]): Promise<void> {
    await this.#tell(
      worker,
      servers.map(({ backend, name }) => `shutdown sessions server ${backend}/${name}`),
    );
  }

  /** One by one, as an old worker refuses any command that names a server. It gets no new ones to reuse an id. */
  async closeConnectionsOfOld(worker: number, servers: readonly Server[]): Promise<void> {
    const streams = [
      ...(await this.#ask(`@!${worker} show sess`)).matchAll(/^(0x[0-9a-f]+):.* be=(\S+) srv=(\S+)/gm),
    ];
    const theirs = streams.filter(([, , backend, name]) =>
      servers.some((server) => server.backend === backend && server.name === name),
    );
    await this.#tell(
      worker,
      theirs.map(([, id]) => `shutdown session ${id}`),
    );
  }

  async #tell(worker: number, lines: readonly string[]): Promise<void> {
    const commands = lines.map((line) => `@!${worker} ${line}`);
    while (commands.length > 0) await this.#ask(commands.splice(0, COMMANDS_PER_LINE).join('; '));
  }

  async #ask(line: string): Promise<string> {
    // A socket's path has at most 107 bytes, and this one is short wherever the folder is.
    const folder = openSync(this.folder, 'r');
    const socket = connect(`/proc/self/fd/${folder}/${MASTER_SOCKET}`);
    try {
      return await withDeadline(ANSWER_MS, undefined, (signal) =>
        abortable(text(socket.end(`${line}\n`)), signal),
      );
    } finally {
      socket.destroy();
      closeSync(folder);
    }
  }
}
