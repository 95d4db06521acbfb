import type { BeatHeard } from '../cluster/guard/protocol.js';
import { FilterMode } from '../gen/kedge/v1/heartbeat_service.js';

/** More than a slow link can lag before the guard opens it anew. */
const REMEMBERED_ROUNDS = 64;

interface Heard {
  epoch: number;
  at: number;
  /** Not only the newest, as a sender's clock starts again when it reboots. */
  rounds: number[];
}

/** Chooses the beats that one client is shown. */
export class BeatSieve {
  readonly #heard = new Map<string, Heard>();

  constructor(readonly mode: FilterMode) {}

  passes({ node, epoch, sentAt }: BeatHeard, now: number, silenceMs: number): boolean {
    if (this.mode === FilterMode.UNSPECIFIED) return false;
    if (this.mode === FilterMode.RAW) return true;
    const last = this.#heard.get(node);
    if (last?.rounds.includes(sentAt)) return false;
    const rounds = [...(last?.rounds ?? []), sentAt].slice(-REMEMBERED_ROUNDS);
    this.#heard.set(node, { epoch, at: now, rounds });
    const isNews = !last || last.epoch !== epoch || now - last.at > silenceMs;
    return isNews || this.mode === FilterMode.ALL_BEATS;
  }
}
