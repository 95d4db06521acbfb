import { lookup } from 'node:dns/promises';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod/mini';
import { messageOf } from '../../errors.js';
import { canonicalAddress } from '../../util/ip/address.js';
import { formatDuration, settlesWithin } from '../../util/time.js';
import { makePrivateFolder, replaceFile } from '../system/files.js';

export const NAME_TRUST_MS = 19 * 60_000;

const entrySchema = z.object({
  at: z.number(),
  addresses: z.array(z.string().check(z.refine((text) => canonicalAddress(text) === text))),
});

export interface Answer {
  addresses: string[];
  /** Why the lookup gave nothing. The addresses are then those of the last one that worked. */
  failure?: string;
  isTrusted: boolean;
}

async function askSystem(name: string): Promise<string[]> {
  return (await lookup(name, { all: true })).flatMap(({ address }) => canonicalAddress(address) ?? []);
}

/** Looks host names up, and keeps each last answer in a file for when that fails. */
export class NameCache {
  /** The system's resolver cannot be interrupted, so a lookup that hangs is shared and not repeated. */
  readonly #pending = new Map<string, Promise<Answer>>();

  constructor(
    private readonly folder: string,
    private readonly ask = askSystem,
  ) {}

  /** `name` must be a valid host name. A lookup that outlasts `patienceMs` still renews the cache. */
  async resolve(name: string, patienceMs: number, signal?: AbortSignal): Promise<Answer> {
    const answer = this.#pending.get(name) ?? this.#lookUp(name).finally(() => this.#pending.delete(name));
    this.#pending.set(name, answer);
    if (await settlesWithin(answer, patienceMs, signal)) return answer;
    return { ...this.cached(name), failure: `no answer within ${formatDuration(patienceMs)}` };
  }

  cached(name: string): Answer {
    try {
      const { at, addresses } = entrySchema.parse(JSON.parse(readFileSync(join(this.folder, name), 'utf8')));
      return { addresses, isTrusted: Math.abs(Date.now() - at) <= NAME_TRUST_MS };
    } catch {
      return { addresses: [], isTrusted: false };
    }
  }

  async #lookUp(name: string): Promise<Answer> {
    try {
      const addresses = await this.ask(name);
      this.#keep(name, addresses);
      return { addresses, isTrusted: true };
    } catch (error) {
      return { ...this.cached(name), failure: messageOf(error) };
    }
  }

  #keep(name: string, addresses: string[]): void {
    try {
      makePrivateFolder(this.folder);
      replaceFile(join(this.folder, name), JSON.stringify({ at: Date.now(), addresses }));
    } catch {
      // A full disk must not keep an address down.
    }
  }
}
