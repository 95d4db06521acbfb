import type { Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Paths } from '../../host/system/paths.js';
import type { ProcessIdentity } from '../../host/system/procfs.js';

// What a node's daemon and its guard tell each other, as lines of JSON on a socket. Times are on the
// monotonic clock, which they share.

export const guardSocket = (paths: Paths): string => join(paths.run, 'guard.sock');

export type DaemonMessage =
  | {
      type: 'ping';
      process: ProcessIdentity;
      /** The arguments of Node that start another daemon like this one. */
      restart: string[];
      /** It has read the store, and runs its controllers. */
      isReady: boolean;
      rosterRevision: number;
      wantsBeats: boolean;
    }
  /** The daemon is ending on purpose. */
  | { type: 'goodbye' }
  /** Nothing runs here any more: step out of the cluster. */
  | { type: 'step-out' }
  /** Nor will anything: disarm the watchdog, and exit. */
  | { type: 'retire' };

export interface LinkState {
  /** Whether beats have lately come in on it, and whether ours have been answered. */
  rx: boolean;
  tx: boolean;
}

export interface PeerState {
  links: Record<string, LinkState>;
  load?: number;
  score?: number;
}

export interface GuardStatus {
  type: 'status';
  /** The path and time of its program, which differ after an upgrade. */
  build: string;
  /** The lease covers the claims from this epoch on. */
  firstEpoch: number;
  /** Nothing exclusive may be started after this. */
  leaseUntil: number;
  /** Everything exclusive is taken down at this time. It is later than the lease only while the guard starts. */
  fenceAt: number;
  isFenced: boolean;
  rosterRevision: number;
  peers: Record<string, PeerState>;
  /** Of the certificates that it presents and trusts. */
  tlsDigest?: string;
}

/** A beat that came in. Those of one round have the same `sentAt` on every link. */
export interface BeatHeard {
  type: 'beat';
  node: string;
  link: string;
  epoch: number;
  sentAt: number;
}

export type GuardMessage = GuardStatus | BeatHeard;

/** What is sent to a peer that has stopped reading is dropped, as each message outdates the last. */
export function send(socket: Socket | undefined, message: DaemonMessage | GuardMessage): void {
  if (socket?.writable && !socket.writableNeedDrain) socket.write(`${JSON.stringify(message)}\n`);
}

export function receive<T extends DaemonMessage | GuardMessage>(
  socket: Socket,
  take: (message: T) => void,
): void {
  const lines = createInterface({ input: socket.on('error', () => {}) }).on('error', () => {});
  lines.on('line', (line) => {
    // A process that is killed leaves half a line.
    const message = parse<T>(line);
    if (message) take(message);
  });
}

function parse<T>(line: string): T | undefined {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}

export type Ping = Extract<DaemonMessage, { type: 'ping' }>;

/** Holds a ping for as long as a daemon wants to be replaced, as it may die before a new guard has heard it. */
export const pingFile = (paths: Paths): string => `${guardSocket(paths)}.ping`;
