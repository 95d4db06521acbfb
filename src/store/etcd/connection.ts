import { setMaxListeners } from 'node:events';
import type { ServiceError } from '@grpc/grpc-js';
import { KedgeError } from '../../errors.js';
import { KVDefinition, type RangeResponse } from '../../gen/etcdserverpb/client.js';
import { Notifier } from '../../util/notifier.js';
import { monotonicNow, settlesWithin, sleep } from '../../util/time.js';
import type { MethodDefinition, ResponseOf, Sparse } from '../../wire/definition.js';
import type { Entry } from '../store.js';
import { EtcdChannel, type EtcdMethod, type EtcdTls, methodOf } from './channel.js';
import { causeOf, explain, isLoss, unavailable } from './failures.js';

export const RANGE = methodOf(KVDefinition, 'range');
/** A read that only a member with a quorum behind it answers. */
export const PROBE = { key: Buffer.from('/kedge/probe') };

/** A member is asked this often, and given up if it then stays silent for as long. */
export const PROBE_MS = 750;
const CALL_MS = 10_000;
/** Calls wait this long for an election to end. After that they fail at once, until a member answers. */
const SEARCH_PATIENCE_MS = 4000;
const ATTEMPT_MS = 2000;
const ATTEMPT_PAUSE_MS = 100;
/** The first member is this node's own, if it has one, and so is worth a short wait. */
const HEAD_START_MS = 100;
/** To be gone back to, it answers this often in a row, and promptly. A slow one would only be given up again. */
const TRIAL_ANSWERS = 3;
const PROMPT_MS = PROBE_MS / 3;

/** Gives a key, and the store's newest revision. Both are numbered as etcd does. */
export type KeyReader = (key: string) => Promise<{ entry: Entry | undefined; newest: number }>;

const readerOver =
  (range: (request: { key: Buffer }) => Promise<RangeResponse>): KeyReader =>
  async (key) => {
    const {
      header,
      pairs: [pair],
    } = await range({ key: Buffer.from(key) });
    return {
      entry: pair && { key, value: pair.value.toString(), revision: pair.writtenAt },
      newest: header?.revision ?? 0,
    };
  };

export interface EtcdTarget {
  /** Asked anew for each search, as members come and go. */
  urls(): string[];
  /** The member on this node. No other node's loss cuts it off, so it is gone back to once it answers well. */
  ownUrl?(): string | undefined;
  tls: EtcdTls;
  /** Asked before a member is used, and with each probe. It gives or throws the error that calls get instead. */
  vet?(read: KeyReader): Promise<KedgeError | undefined>;
}

/** Keeps a connection to a member that works, and moves to another when it stops working. */
export class EtcdConnection {
  /** The newest revision that a probe has seen. */
  probedRevision = 0;
  /** Why the target's `vet` keeps this from being used, for as long as it does. */
  refusal: KedgeError | undefined;
  readonly refused = new Notifier();
  readonly read = readerOver((request) => this.call(RANGE, request, { repeats: 2 }));
  readonly #closing = new AbortController();
  readonly #changed = new Notifier();
  /** A member has been found, or refused. */
  readonly #searched = new Notifier();
  #channel: EtcdChannel | undefined;
  #isTryingOwn = false;
  #heardAt = 0;
  #lostAt = monotonicNow();
  #cause = 'no answer yet';

  constructor(readonly target: EtcdTarget) {
    setMaxListeners(0, this.#closing.signal);
    this.#maintain().catch(() => {});
  }

  get closed(): AbortSignal {
    return this.#closing.signal;
  }

  async channel(): Promise<EtcdChannel> {
    this.closed.throwIfAborted();
    const patienceMs = this.#lostAt + SEARCH_PATIENCE_MS - monotonicNow();
    if (!this.#channel && !this.refusal && patienceMs > 0)
      await this.#searched.within(patienceMs, this.closed);
    if (!this.#channel) throw this.refusal ?? unavailable(this.#cause);
    return this.#channel;
  }

  /** Only a call that changes nothing may be repeated, as a write that failed may yet have happened. */
  async call<M extends MethodDefinition>(
    method: EtcdMethod<M>,
    request: Sparse<M['requestType']>,
    { repeats = 0 } = {},
  ): Promise<ResponseOf<M>> {
    const channel = await this.channel();
    try {
      const response = await channel.call(method, request, CALL_MS);
      this.#heardAt = monotonicNow();
      return response;
    } catch (error) {
      const failure = error as ServiceError;
      this.closed.throwIfAborted();
      if (isLoss(failure)) this.abandon(channel, causeOf(failure));
      if (isLoss(failure) && repeats > 0) return this.call(method, request, { repeats: repeats - 1 });
      throw explain(failure);
    }
  }

  abandon(channel: EtcdChannel, cause: string): void {
    if (channel !== this.#channel) return;
    [this.#channel, this.#lostAt, this.#cause] = [undefined, monotonicNow(), cause];
    channel.close();
    this.#changed.notify();
  }

  close(): void {
    this.#closing.abort(new KedgeError('unavailable', 'the store is closed'));
    this.#channel?.close();
  }

  async #maintain(): Promise<void> {
    for (;;) {
      if (!this.#channel) await this.#search();
      await this.#changed.within(PROBE_MS, this.closed);
      if (this.#channel) await this.#check(this.#channel);
      void this.#returnToOwn();
    }
  }

  async #check(channel: EtcdChannel): Promise<void> {
    const askedAt = monotonicNow();
    const probe = this.#probe(channel, CALL_MS).catch((error: ServiceError) =>
      this.abandon(channel, causeOf(error)),
    );
    // Several short waits, so that an answer is read even if this process was too busy to see it come.
    for (let wait = 0; wait < 5; wait++) if (await settlesWithin(probe, PROBE_MS / 5, this.closed)) return;
    if (this.#heardAt < askedAt) this.abandon(channel, 'no answer in time');
  }

  async #returnToOwn(): Promise<void> {
    const [url, other] = [this.target.ownUrl?.(), this.#channel];
    if (!url || !other || other.url === url || this.#isTryingOwn) return;
    this.#isTryingOwn = true;
    const own = new EtcdChannel(url, this.target.tls);
    const isFit = await this.#answersPromptly(own).catch(() => false);
    this.#isTryingOwn = false;
    if (!isFit || this.#channel !== other || this.closed.aborted) return own.close();
    this.#channel = own;
    await other.closeWhenAnswered();
  }

  async #answersPromptly(channel: EtcdChannel): Promise<boolean> {
    // The first answer includes the time to connect.
    let { refusal } = await this.#ask(channel, ATTEMPT_MS);
    for (let answers = 0; answers < TRIAL_ANSWERS && !refusal; answers++) {
      await sleep(ATTEMPT_PAUSE_MS, this.closed);
      ({ refusal } = await this.#ask(channel, PROMPT_MS));
    }
    return !refusal;
  }

  async #ask(channel: EtcdChannel, timeoutMs: number): Promise<{ newest: number; refusal?: KedgeError }> {
    const read = readerOver((request) => channel.call(RANGE, request, timeoutMs));
    const vetting = this.target
      .vet?.(read)
      .catch((error: unknown) => (error instanceof KedgeError ? error : Promise.reject(error)));
    const [{ newest }, refusal] = await Promise.all([read(PROBE.key.toString()), vetting]);
    return { newest, refusal };
  }

  async #probe(channel: EtcdChannel, timeoutMs: number): Promise<void> {
    const { newest, refusal } = await this.#ask(channel, timeoutMs);
    this.refusal = refusal;
    if (!refusal) {
      this.probedRevision = newest;
      return;
    }
    this.refused.notify();
    this.#searched.notify();
    throw refusal;
  }

  /** Tries all members side by side, so that a dead one costs no time. */
  async #search(): Promise<void> {
    const trying = new Set<string>();
    while (!this.#channel) {
      for (const [index, url] of this.target.urls().entries()) {
        if (trying.has(url)) continue;
        trying.add(url);
        void this.#attempt(url, index === 0 ? 0 : HEAD_START_MS).finally(() => trying.delete(url));
      }
      const isLongGone = monotonicNow() - this.#lostAt > SEARCH_PATIENCE_MS;
      await this.#changed.within(ATTEMPT_PAUSE_MS * (isLongGone ? 5 : 1), this.closed);
    }
  }

  async #attempt(url: string, delayMs: number): Promise<void> {
    if (delayMs > 0) await sleep(delayMs);
    if (this.#channel || this.closed.aborted) return;
    const channel = new EtcdChannel(url, this.target.tls);
    try {
      await this.#probe(channel, ATTEMPT_MS);
      if (!this.closed.aborted) this.#channel ??= channel;
    } catch (error) {
      this.#cause = causeOf(error as ServiceError);
    }
    if (this.#channel !== channel) return channel.close();
    this.#changed.notify();
    this.#searched.notify();
  }
}
