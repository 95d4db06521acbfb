import type { CallOptions } from '../wire/stubs.js';

// Later releases may add statuses and kinds of event.

export type HeartbeatFilter = 'default' | 'promiscuous' | 'all-beats' | 'raw';

export interface HeartbeatNode {
  node: string;
  /** Only events say `removed`. */
  status: 'up' | 'silent' | 'no daemon' | 'joining' | 'leaving' | 'evicted' | 'shut down' | 'removed';
}

export interface HeartbeatLink {
  node: string;
  link: string;
  /** Only events say `removed`. */
  status: 'up' | 'dead' | 'removed';
  /** The end on `node`, as HOST:PORT. */
  address: string;
}

export interface HeartbeatContent {
  type: string;
  fields?: Record<string, string>;
  data?: Uint8Array;
}

export interface HeartbeatMessage extends Required<HeartbeatContent> {
  /** The sender's node. */
  from: string;
  /** Absent if it was sent to every node. */
  to?: string;
  group: string;
}

export type HeartbeatEvent =
  | ({ kind: 'message' } & HeartbeatMessage)
  | ({ kind: 'node' } & HeartbeatNode)
  | ({ kind: 'link' } & HeartbeatLink)
  | { kind: 'beat'; node: string; link: string; epoch: number; sentAt: number };

export interface HeartbeatReceipt {
  /** The nodes that did not confirm the message. They may have got it all the same. */
  unreached: { node: string; reason: string }[];
}

/** A client that is signed on. An event goes to its callback, or else waits to be read. */
export interface HeartbeatSession extends AsyncIterable<HeartbeatEvent> {
  /** The node that it is signed on to. */
  readonly node: string;
  /** Whether `read` would not wait. */
  readonly isReady: boolean;
  /** Resolves when the session ends: with the error, or with nothing after `signOff`. */
  readonly ended: Promise<Error | undefined>;
  /** Each of these three replaces the callback before it. `undefined` removes it. */
  onMessage(type: string, callback: ((message: HeartbeatMessage) => void) | undefined): void;
  onNodeStatus(callback: ((node: HeartbeatNode) => void) | undefined): void;
  onLinkStatus(callback: ((link: HeartbeatLink) => void) | undefined): void;
  /** Waits for the next event. After the last it gives nothing, or throws what ended the session. */
  read(options?: Pick<CallOptions, 'signal'>): Promise<HeartbeatEvent | undefined>;
  /** Like `read`, but gives nothing if no event is waiting. */
  tryRead(): HeartbeatEvent | undefined;
  sendToGroup(content: HeartbeatContent, options?: CallOptions): Promise<HeartbeatReceipt>;
  sendToNode(node: string, content: HeartbeatContent, options?: CallOptions): Promise<HeartbeatReceipt>;
  setFilter(filter: HeartbeatFilter, options?: CallOptions): Promise<void>;
  /** Lets the sends under way end first. */
  signOff(): Promise<void>;
}
