import { createHash, randomBytes } from 'node:crypto';

const newSecret = (): string => randomBytes(32).toString('base64url');
/** Digests are compared, so the time that a comparison takes says nothing of a secret. */
const digestOf = (secret: string): string => createHash('sha256').update(secret).digest('hex');

/** The one token that is good, and the sessions that tokens were exchanged for. */
export class Sessions {
  #token: string | undefined;
  readonly #sessions = new Set<string>();

  /** It takes the place of one that was not used. */
  issueToken(): string {
    const token = newSecret();
    this.#token = digestOf(token);
    return token;
  }

  exchange(token: string): string | undefined {
    if (digestOf(token) !== this.#token) return undefined;
    this.#token = undefined;
    const session = newSecret();
    this.#sessions.add(digestOf(session));
    return session;
  }

  has(session: string): boolean {
    return this.#sessions.has(digestOf(session));
  }
}
