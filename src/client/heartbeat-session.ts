import { setImmediate as nextTurn } from 'node:timers/promises';
import { invalid, KedgeError, messageOf } from '../errors.js';
import {
  FilterMode,
  type HeartbeatServiceDefinition,
  type SignedOn,
  type SignOnResponse,
} from '../gen/kedge/v1/heartbeat_service.js';
import { mapValues, own } from '../util/records.js';
import { quoted } from '../util/text.js';
import { Backlog, fellBehind } from '../wire/heartbeat/backlog.js';
import { checkContent, sizeOf } from '../wire/heartbeat/messages.js';
import type { CallOptions, Stubs } from '../wire/stubs.js';
import type {
  HeartbeatContent,
  HeartbeatEvent,
  HeartbeatFilter,
  HeartbeatLink,
  HeartbeatMessage,
  HeartbeatNode,
  HeartbeatReceipt,
  HeartbeatSession,
} from './heartbeat-types.js';

const MODES: Record<HeartbeatFilter, FilterMode> = {
  default: FilterMode.UNSPECIFIED,
  promiscuous: FilterMode.PROMISCUOUS,
  'all-beats': FilterMode.ALL_BEATS,
  raw: FilterMode.RAW,
};

export function modeOf(filter: HeartbeatFilter): FilterMode {
  const mode = own<FilterMode>(MODES, filter);
  if (mode) return mode;
  throw invalid(`there is no filter ${quoted(String(filter))}; there are ${Object.keys(MODES).join(', ')}`);
}

function eventOf({ message, node, link, beat }: SignOnResponse): HeartbeatEvent | undefined {
  if (message) return { kind: 'message', ...message, to: message.to || undefined };
  if (node) return { kind: 'node', ...(node as HeartbeatNode) };
  if (link) return { kind: 'link', ...(link as HeartbeatLink) };
  return beat && { kind: 'beat', ...beat };
}

export class OpenSession implements HeartbeatSession {
  readonly node: string;
  readonly ended: Promise<Error | undefined>;
  readonly #clientId: string;
  readonly #backlog = new Backlog<HeartbeatEvent>();
  readonly #sending = new Set<Promise<unknown>>();
  readonly #onMessage = new Map<string, (message: HeartbeatMessage) => void>();
  #onNode: ((node: HeartbeatNode) => void) | undefined;
  #onLink: ((link: HeartbeatLink) => void) | undefined;
  #sequence = 0;
  #isOn = true;

  constructor(
    private readonly rpc: Stubs<HeartbeatServiceDefinition>,
    { clientId, node }: SignedOn,
    responses: AsyncIterable<SignOnResponse>,
    private readonly aborter: AbortController,
  ) {
    this.node = node;
    this.#clientId = clientId;
    this.ended = this.#follow(responses);
  }

  get isReady(): boolean {
    return this.#backlog.isReady;
  }

  onMessage(type: string, callback: ((message: HeartbeatMessage) => void) | undefined): void {
    if (callback) this.#onMessage.set(type, callback);
    else this.#onMessage.delete(type);
  }

  onNodeStatus(callback: ((node: HeartbeatNode) => void) | undefined): void {
    this.#onNode = callback;
  }

  onLinkStatus(callback: ((link: HeartbeatLink) => void) | undefined): void {
    this.#onLink = callback;
  }

  read({ signal }: CallOptions = {}): Promise<HeartbeatEvent | undefined> {
    return this.#backlog.next(signal);
  }

  tryRead(): HeartbeatEvent | undefined {
    return this.#backlog.take();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<HeartbeatEvent> {
    for (let event = await this.read(); event; event = await this.read()) yield event;
  }

  sendToGroup(content: HeartbeatContent, options?: CallOptions): Promise<HeartbeatReceipt> {
    return this.#send('', content, options);
  }

  async sendToNode(
    node: string,
    content: HeartbeatContent,
    options?: CallOptions,
  ): Promise<HeartbeatReceipt> {
    // On the wire, no node means every node.
    if (!node) throw invalid('the name of the node is missing');
    return this.#send(node, content, options);
  }

  async setFilter(filter: HeartbeatFilter, options?: CallOptions): Promise<void> {
    this.#assertOn();
    await this.rpc.setFilter({ clientId: this.#clientId, filter: modeOf(filter) }, options);
  }

  async signOff(): Promise<void> {
    this.#isOn = false;
    await Promise.allSettled(this.#sending);
    this.aborter.abort();
    await this.ended;
  }

  #assertOn(): void {
    if (!this.#isOn) throw new KedgeError('precondition', 'the client is signed off');
  }

  async #send(node: string, given: HeartbeatContent, options?: CallOptions): Promise<HeartbeatReceipt> {
    // Whatever would keep the call from leaving is found before it takes a number, which others would wait for.
    this.#assertOn();
    options?.signal?.throwIfAborted();
    const { type = '', fields = {}, data = [] } = given;
    if (Object.hasOwn(fields, '__proto__')) throw invalid('a field cannot be named __proto__');
    const content = { type, fields: mapValues(fields, String), data: Buffer.from(data) };
    checkContent(content);
    const call = this.rpc.send(
      { ...content, node, clientId: this.#clientId, sequence: ++this.#sequence },
      options,
    );
    this.#sending.add(call);
    return call.finally(() => this.#sending.delete(call));
  }

  async #follow(responses: AsyncIterable<SignOnResponse>): Promise<Error | undefined> {
    let failure: Error | undefined;
    try {
      // Callbacks that are set straight after signing on miss nothing.
      await nextTurn();
      for await (const response of responses) {
        if (this.aborter.signal.aborted) break;
        const event = eventOf(response);
        if (!event || this.#callBack(event)) continue;
        if (!this.#backlog.add(event, response.message ? sizeOf(response.message) : 0)) throw fellBehind();
      }
    } catch (error) {
      if (!this.aborter.signal.aborted)
        failure = error instanceof Error ? error : new Error(messageOf(error));
    }
    this.#isOn = false;
    this.#backlog.end(failure);
    return failure;
  }

  /** Says whether the event has a callback. */
  #callBack(event: HeartbeatEvent): boolean {
    const call = <T>(callback: ((event: T) => void) | undefined, argument: T): boolean => {
      callback?.(argument);
      return callback !== undefined;
    };
    if (event.kind === 'message') return call(this.#onMessage.get(event.type), event);
    if (event.kind === 'node') return call(this.#onNode, event);
    return event.kind === 'link' && call(this.#onLink, event);
  }
}
