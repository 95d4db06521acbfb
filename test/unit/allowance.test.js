import { expect, onTestFinished, test, vi } from 'vitest';
import { Allowance } from '../../src/api/allowance.js';
import { LIMITS } from '../../src/limits.js';

const callsUntilRefused = (allowance, isClosed) => {
  for (let count = 0; count < 3 * LIMITS.callerCalls; count++) {
    try {
      const close = allowance.open(false);
      if (isClosed) close();
    } catch ({ code, message }) {
      return { count, code, message };
    }
  }
  return undefined;
};

test('a caller may make a call for each service at once, and after that only at the stated rate', () => {
  vi.useFakeTimers({ toFake: ['hrtime'] });
  onTestFinished(() => vi.useRealTimers());
  const allowance = new Allowance({ name: 'user/ada', isRoot: false });
  const refusal = {
    code: 'exhausted',
    message: 'user/ada has reached its limit of 1000 calls a second; try again later',
  };
  expect(callsUntilRefused(allowance, true)).toEqual({ count: 10_000, ...refusal });
  vi.advanceTimersByTime(2000);
  expect(callsUntilRefused(allowance, true)).toEqual({ count: 2000, ...refusal });
  vi.advanceTimersByTime(60_000);
  expect(callsUntilRefused(allowance, false).message).toContain('10000 open calls');
  expect(callsUntilRefused(new Allowance({ name: 'local', isRoot: true }), false)).toBeUndefined();
});
