import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';

/** How far the time that GitLab has signed may be from this node's. */
const CLOCK_SKEW_MS = 5 * 60_000;

/** Digests have one length, so the time tells nothing of the secret's either. Node reads headers as Latin-1. */
function isSame(given: string, expected: Buffer | string): boolean {
  const digest = (bytes: Buffer | string): Buffer => createHash('sha256').update(bytes).digest();
  return timingSafeEqual(digest(Buffer.from(given, 'latin1')), digest(expected));
}

/** Whether a delivery comes from someone who has the token. The body is hashed as it arrives, and never kept. */
export class Proof {
  readonly #ofBody;
  readonly #ofMessage;

  constructor(
    private readonly headers: IncomingHttpHeaders,
    private readonly token: string,
  ) {
    this.#ofBody = createHmac('sha256', token);
    // Any other token is used whole: decoded as base64, it could shrink to a key that anyone can guess.
    const signingKey = /^whsec_([A-Za-z0-9+/]{22,}={0,2})$/.exec(token)?.[1];
    this.#ofMessage = createHmac('sha256', signingKey ? Buffer.from(signingKey, 'base64') : token).update(
      `${this.#header('webhook-id')}.${this.#header('webhook-timestamp')}.`,
    );
  }

  add(chunk: Buffer): void {
    this.#ofBody.update(chunk);
    this.#ofMessage.update(chunk);
  }

  /** Call once, after the whole body. */
  holds(now: number): boolean {
    const [ofBody, ofMessage] = [this.#ofBody.digest('hex'), `v1,${this.#ofMessage.digest('base64')}`];
    const isRecent = Math.abs(now - Number(this.#header('webhook-timestamp')) * 1000) <= CLOCK_SKEW_MS;
    return [
      isSame(this.#header('x-hub-signature-256'), `sha256=${ofBody}`),
      isSame(this.#header('x-gitea-signature'), ofBody),
      isSame(this.#header('x-gitlab-token'), this.token),
      ...this.#header('webhook-signature')
        .split(' ', 8)
        .map((signature) => isSame(signature, ofMessage) && isRecent),
    ].includes(true);
  }

  #header(name: string): string {
    return String(this.headers[name] ?? '');
  }
}
