import type { Allowance } from './allowance.js';

/** A stream goes on without waiting for its caller while it has less than this on its way. */
export const STREAM_AHEAD_BYTES = 16 * 1024;

/** One call's part of its caller's allowance. */
export class Metering {
  #endTurn: (() => void) | undefined;
  /** The ways to give back what it holds, once its stream has closed. A frozen caller's stays open. */
  readonly #held = new Set<() => void>();

  constructor(
    private readonly allowance: Allowance,
    private readonly signal: AbortSignal,
    call: NodeJS.EventEmitter,
  ) {
    call.once('cancelled', () => {
      for (const release of this.#held) release();
    });
  }

  async takeTurn(): Promise<void> {
    this.#endTurn ??= await this.allowance.turn(this.signal);
  }

  endTurn(): void {
    this.#endTurn?.();
    this.#endTurn = undefined;
  }

  /** Counts a reply until the result is called. Small ones are bounded by the number of calls. */
  hold(bytes: number): () => void {
    if (bytes < STREAM_AHEAD_BYTES || this.signal.aborted) return () => {};
    const release = this.allowance.hold(bytes);
    this.#held.add(release);
    return () => this.#held.delete(release) && release();
  }
}
