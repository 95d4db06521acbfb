import { LIMITS, mebibytes } from '../limits.js';
import type { Diagnostic, Place } from '../manifest/document.js';

/** Ends a build. Half an overlay is never given out, as what it lacks would be pruned. */
export class OverlayFault extends Error {
  constructor(readonly diagnostics: Diagnostic[]) {
    super(diagnostics[0]?.message);
  }
}

export function faultAt(place: Place, message: string): OverlayFault {
  return new OverlayFault([{ severity: 'error', ...place, message }]);
}

/** What a look at one object is counted as. */
const LOOK_BYTES = 64;

/** Bases can be used many times over, and patches can copy, so a few small files could ask for endless work. */
export class Budget {
  #leftBytes: number = LIMITS.overlayBytes;

  look(objects: number, place: Place): void {
    this.spend(objects * LOOK_BYTES, place);
  }

  /** Spends a value's size as JSON, and gives it. */
  weigh(value: unknown, place: Place): number {
    const size = Buffer.byteLength(JSON.stringify(value));
    this.spend(size, place);
    return size;
  }

  spend(bytes: number, place: Place): void {
    this.#leftBytes -= bytes;
    if (this.#leftBytes >= 0) return;
    throw faultAt(
      place,
      `the overlay reads and patches more than the limit of ${mebibytes(LIMITS.overlayBytes)}`,
    );
  }
}
