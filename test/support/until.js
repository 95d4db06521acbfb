import { setTimeout as pause } from 'node:timers/promises';

/** Resolves with the condition's first truthy value. A condition that throws is not yet met. */
export async function until(condition, limitMs = 60_000) {
  const giveUpAt = Date.now() + limitMs;
  for (;;) {
    let cause;
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > giveUpAt) throw new Error(`never became true: ${condition}`, { cause });
    await pause(20);
  }
}
