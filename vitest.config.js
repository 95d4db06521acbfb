import { defineConfig } from 'vitest/config';

/** A whole cluster in one guest kernel, whose every system call is slow on a machine that has other work. */
const ALONE = ['test/lab/systemd-fence.test.js'];

export default defineConfig({
  test: {
    // These only end a test that hangs. Tests wait for conditions, so a slow machine just takes longer.
    testTimeout: 420_000,
    hookTimeout: 180_000,
    // Most of an integration test is spent waiting on a daemon.
    maxWorkers: 3,
    projects: [
      { extends: true, test: { name: 'together', include: ['test/**/*.test.js'], exclude: ALONE } },
      { extends: true, test: { name: 'alone', include: ALONE, sequence: { groupOrder: 1 } } },
    ],
  },
});
