import { Listeners } from '../../util/listeners.js';
import { type Connection, jsonLines } from './connection.js';

const RECONNECT_MS = 500;
/** Docker's words and podman's. The rest, such as each run of a health check, change no status. */
const CHANGES = /^(start|restart|die|died|pause|unpause|destroy|remove|rename|health_status)/;

interface ContainerEvent {
  Action?: string;
  Actor?: { Attributes?: { name?: string } };
}

/** An engine's one event stream, which is open for as long as anything is watched. */
export class EngineEvents {
  /** Called with a container's name, or with none when any of them may have changed. */
  readonly #listeners = new Listeners<string | undefined>();
  #closer: AbortController | undefined;

  constructor(private readonly connection: Connection) {}

  /** Also calls back when the engine goes or returns. Returns the way to stop. */
  watch(names: readonly string[], onChange: () => void): () => void {
    const remove = this.#listeners.add((name) => {
      if (name === undefined || names.includes(name)) onChange();
    });
    if (!this.#closer) {
      this.#closer = new AbortController();
      void this.#follow(this.#closer.signal);
    }
    return () => {
      remove();
      if (this.#listeners.hasAny) return;
      this.#closer?.abort();
      this.#closer = undefined;
    };
  }

  async #follow(signal: AbortSignal): Promise<void> {
    for (let isNews = true; !signal.aborted; isNews = false) {
      const query = {
        filters: JSON.stringify({ type: ['container'] }),
        // An engine answers before it has subscribed, so it is asked for the moment before as well.
        since: String(Math.floor(Date.now() / 1000) - 1),
      };
      await this.connection
        .stream({ path: '/events', query }, signal, async (response) => {
          isNews = true;
          this.#listeners.call(undefined);
          for await (const { Action = '', Actor } of jsonLines<ContainerEvent>(response))
            if (CHANGES.test(Action)) this.#listeners.call(Actor?.Attributes?.name);
        })
        // The status of each container says what is wrong.
        .catch(() => {});
      if (isNews && !signal.aborted) this.#listeners.call(undefined);
      await new Promise((resolve) => setTimeout(resolve, RECONNECT_MS).unref());
    }
  }
}
