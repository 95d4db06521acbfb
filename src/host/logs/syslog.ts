import { createSocket, type Socket } from 'node:dgram';
import { isIPv6 } from 'node:net';
import type { Writable } from 'node:stream';
import { spawnCommand } from '../process/spawn.js';
import { requireTool } from '../system/tools.js';

const SEVERITIES = { critical: 2, error: 3, warning: 4, info: 6, debug: 7 };
export type Severity = keyof typeof SEVERITIES;

export interface SyslogSettings {
  facility: number;
  /** The least severe lines to send. */
  level: Severity;
  /** Without one, lines go to the local syslog. */
  server?: { host: string; port: number };
  nodename: string;
}

const MOST_PENDING_BYTES = 1024 * 1024;

/** Copies lines to syslog. Best effort: a syslog that is down or slow loses lines and holds nothing up. */
export class Syslog {
  settings: SyslogSettings | undefined;
  readonly #sockets = new Map<string, Socket>();
  #logger: Writable | undefined;

  send(severity: Severity, text: string): void {
    const { settings } = this;
    if (!settings || SEVERITIES[severity] > SEVERITIES[settings.level]) return;
    const priority = `<${settings.facility * 8 + SEVERITIES[severity]}>`;
    const line = text.replace(/\p{Cc}/gu, ' ').slice(0, 900);
    try {
      if (!settings.server) {
        this.#sendLocally(`${priority}${line}\n`);
        return;
      }
      const { host, port } = settings.server;
      const message = `${priority}1 ${new Date().toISOString()} ${settings.nodename} kedge - - - ${line}`;
      this.#socket(isIPv6(host) ? 'udp6' : 'udp4').send(message, port, host, () => {});
    } catch {
      // The action log has the line.
    }
  }

  #socket(type: 'udp4' | 'udp6'): Socket {
    const socket =
      this.#sockets.get(type) ??
      createSocket(type)
        .on('error', () => {})
        .unref();
    this.#sockets.set(type, socket);
    return socket;
  }

  /** /dev/log is a datagram socket, which Node cannot open. logger(1) ends when its input does. */
  #sendLocally(line: string): void {
    if (!this.#logger?.writable) {
      const argv = [requireTool('logger'), '--prio-prefix', '--tag', 'kedge'];
      const { child, exited } = spawnCommand({ argv }, ['pipe', 'ignore', 'ignore']);
      exited.catch(() => {});
      this.#logger = child.stdin?.on('error', () => {});
    }
    if (this.#logger && this.#logger.writableLength < MOST_PENDING_BYTES) this.#logger.write(line);
  }
}
