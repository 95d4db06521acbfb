import { defineConfig } from 'vitest/config';

/** Whole clusters in guest kernels, whose every system call is slow on a machine that has other work. */
const ALONE = ['test/lab/systemd-fence.test.js', 'test/lab/drbd.test.js', 'test/lab/reservations.test.js'];
/** Too long for every change. `npm run test:storage` and `npm run test:openzfs` run them. */
const LONG = ['test/storage/*.test.js', 'test/openzfs/*.test.js'];

export default defineConfig({
  test: {
    // These only end a test that hangs. Tests wait for conditions, so a slow machine just takes longer.
    testTimeout: 420_000,
    hookTimeout: 180_000,
    // Most of an integration test is spent waiting on a daemon.
    maxWorkers: 3,
    projects: [
      {
        extends: true,
        test: { name: 'together', include: ['test/**/*.test.js'], exclude: [...ALONE, ...LONG] },
      },
      ...ALONE.map((file, index) => ({
        extends: true,
        test: { name: `alone ${index + 1}`, include: [file], sequence: { groupOrder: index + 1 } },
      })),
      ...(process.env.KEDGE_LONG_TESTS ? [{ extends: true, test: { name: 'long', include: LONG } }] : []),
    ],
  },
});
