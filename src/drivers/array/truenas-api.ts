import * as z from 'zod/mini';
import { REDACTED } from '../../../crds/data.js';
import { messageOf } from '../../errors.js';
import { oneLine, shorten } from '../../util/text.js';
import { withDeadline } from '../../util/time.js';
import { exchange } from './truenas-http.js';
import { RestTransport } from './truenas-rest.js';
import {
  basicCredentials,
  type Call,
  type Collection,
  type Filter,
  type Login,
  parseJson,
  type Transport,
} from './truenas-transport.js';

const FIRST_RELEASE_WITHOUT_REST = 26;

export interface TrueNasSettings extends Login {
  label: string;
  timeout: number;
}

const versionsSchema = z.array(z.string().check(z.regex(/^v\d+\./))).check(z.minLength(1));

/** JSON-RPC if the array lists versions of it, which needs no login, and otherwise REST. */
async function chooseTransport(login: Login, signal: AbortSignal): Promise<Transport> {
  // A proxy may pass only REST. Any other fault shows again in the first call.
  const answer = await exchange(login, { method: 'GET', path: '/api/versions' }, signal).catch(() => {});
  signal.throwIfAborted();
  const versions = answer?.status === 200 ? parseJson(versionsSchema, answer.text) : undefined;
  if (!versions) return new RestTransport(login);
  const rpc = new (await import('./truenas-rpc.js')).RpcTransport(login);
  const hasRest = versions.every((name) => Number.parseInt(name.slice(1), 10) < FIRST_RELEASE_WITHOUT_REST);
  return hasRest && !(await rpc.isReachable(signal)) ? new RestTransport(login) : rpc;
}

/** The array's API for one action: each call has a deadline, and no error holds a secret. */
export class TrueNasApi {
  readonly #settings: TrueNasSettings;
  #chosen: Transport | undefined;

  constructor(
    settings: TrueNasSettings,
    private readonly signal: AbortSignal,
  ) {
    this.#settings = settings;
  }

  async call(call: Call): Promise<void> {
    await this.read(z.unknown(), call);
  }

  async read<T>(schema: z.ZodMiniType<T>, call: Call): Promise<T> {
    const transport = await this.#transport();
    return this.#attempt(transport.nameOf(call), async (signal) => {
      const { data, error } = schema.safeParse(await transport.send(call, signal));
      if (!error) return data;
      const field = error.issues[0]?.path.join('.');
      throw new Error(`the answer is not that of ${transport.name}${field ? `, at ${field}` : ''}`);
    });
  }

  /** Ends at the first page with nothing new, as a short page may only mean a lower limit on the array. */
  async list<T extends { id: number | string }>(
    item: z.ZodMiniType<T>,
    collection: Collection,
    filter: Filter = {},
  ): Promise<T[]> {
    const query = { verb: 'query', collection, filter } as const;
    if (!(await this.#transport()).isPaged) return this.read(z.array(item), query);
    const items = new Map<number | string, T>();
    for (let offset = 0; ; ) {
      const page = await this.read(z.array(item), { ...query, offset });
      if (page.every(({ id }) => items.has(id))) return [...items.values()];
      for (const entry of page) items.set(entry.id, entry);
      offset += page.length;
    }
  }

  async #transport(): Promise<Transport> {
    this.#chosen ??= await this.#attempt('connecting', (signal) => chooseTransport(this.#settings, signal));
    return this.#chosen;
  }

  #attempt<T>(what: string, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const { label, timeout } = this.#settings;
    return withDeadline(timeout, this.signal, (signal) =>
      work(signal).catch((error: unknown) => {
        this.signal.throwIfAborted();
        const reason = messageOf(signal.aborted ? signal.reason : error);
        throw new Error(`${label}: ${what}: ${shorten(oneLine(this.#redact(reason)), 400)}`);
      }),
    );
  }

  /** An error may echo the request, in which the password is encoded or escaped. */
  #redact(text: string): string {
    const { password } = this.#settings;
    const forms = new Set([
      basicCredentials(this.#settings),
      JSON.stringify(password).slice(1, -1),
      password,
    ]);
    return [...forms].reduce((safe, form) => safe.replaceAll(form, REDACTED), text);
  }
}
