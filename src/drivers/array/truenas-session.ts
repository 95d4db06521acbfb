import PQueue from 'p-queue';
import { abortable } from '../../util/time.js';
import { logIn } from './truenas-login.js';
import { RpcFault, RpcSocket } from './truenas-socket.js';
import { type Login, LoginRefused } from './truenas-transport.js';

// The array takes 20 logins a minute from one address, right or wrong, and a failover may start more disks
// than that. So all actions share a connection, and these two times keep its logins below the limit.
const IDLE_MS = 10_000;
const REFUSAL_STANDS_MS = 5000;

/** The array runs 10 calls of a connection at once, and refuses any beyond 20. */
const CALLS_AT_ONCE = 10;

/** Those that take new calls. Each removes itself. */
const sessions = new Map<string, RpcSession>();

/** One connection and its login. */
export class RpcSession {
  readonly #key: string;
  readonly #socket: RpcSocket;
  readonly #loggedIn: Promise<void>;
  readonly #calls = new PQueue({ concurrency: CALLS_AT_ONCE });
  #state: 'connecting' | 'ready' | 'refused' = 'connecting';
  #users = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  /** To be used at once. */
  static of(login: Login): RpcSession {
    const { api, auth, username, password, insecure } = login;
    const key = JSON.stringify([api, auth, username, password, insecure]);
    const known = sessions.get(key);
    if (known && (known.#state === 'refused' || !known.#socket.isLost)) return known;
    const session = new RpcSession(key, login);
    sessions.set(key, session);
    return session;
  }

  private constructor(key: string, login: Login) {
    this.#key = key;
    this.#socket = new RpcSocket(login);
    this.#loggedIn = this.#logIn(login);
  }

  /** Resolves once the WebSocket is open, whatever becomes of the login. */
  opened(signal: AbortSignal): Promise<void> {
    // The first call reports a failed login.
    this.#loggedIn.catch(() => {});
    return this.#use(this.#socket.opened, signal);
  }

  call(method: string, params: unknown[], signal: AbortSignal): Promise<unknown> {
    const send = (): Promise<unknown> => {
      // A change that was given up while it waited for its turn must not be made.
      signal.throwIfAborted();
      return this.#socket.call(method, params);
    };
    return this.#use(
      this.#loggedIn.then(() => this.#calls.add(send)),
      signal,
    );
  }

  async #logIn(login: Login): Promise<void> {
    try {
      await logIn(this.#socket, login);
      this.#state = 'ready';
    } catch (error) {
      this.#socket.close();
      if (error instanceof LoginRefused) {
        this.#state = 'refused';
        setTimeout(() => this.#retire(), REFUSAL_STANDS_MS).unref();
      } else this.#retire();
      throw error;
    }
  }

  async #use<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
    this.#users++;
    clearTimeout(this.#idleTimer);
    try {
      return await abortable(work, signal);
    } catch (error) {
      const isLoggedOut = error instanceof RpcFault && error.errname === 'ENOTAUTHENTICATED';
      // A connection that has not answered may be dead, as after a takeover by the other controller.
      if (signal.aborted || isLoggedOut) this.#retire();
      throw error;
    } finally {
      if (--this.#users === 0) this.#endWhenIdle(signal.aborted);
    }
  }

  /** Closing cancels the calls under way on the array, so those that were given up get time to finish. */
  #endWhenIdle(wasGivenUp: boolean): void {
    const end = (): void => {
      this.#retire();
      this.#socket.close();
    };
    if (wasGivenUp && this.#state === 'connecting') end();
    else this.#idleTimer = setTimeout(end, IDLE_MS).unref();
  }

  /** The calls that it has go on, and new ones get another session. */
  #retire(): void {
    if (sessions.get(this.#key) === this) sessions.delete(this.#key);
  }
}
