import { expect, onTestFinished, test } from 'vitest';
import { Board } from '../../src/dashboard/board.js';
import { Feed } from '../../src/dashboard/feed.js';
import { invalid } from '../../src/errors.js';

test('the board is live with the daemon of a release that has no revisions', async () => {
  const reader = {
    access: { whoAmI: async () => ({ name: 'user/ann', grants: [] }) },
    daemon: { status: async () => ({ node: 'n1' }) },
    objects: { list: async () => ({}) },
    async *watch({ kind }) {
      if (kind === 'Revision') throw invalid('there is no kind "Revision"');
      yield { type: 'synced' };
    },
  };
  const [board, ending] = [new Board({ isLoading: true }), new AbortController()];
  const running = new Feed(reader, board, ending.signal).run();
  onTestFinished(() => {
    ending.abort();
    return running;
  });
  await expect.poll(() => board.overview.isLoading).toBe(false);
  expect(board.overview.loss).toBeUndefined();
});
