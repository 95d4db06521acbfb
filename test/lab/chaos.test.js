import { expect, onTestFinished } from 'vitest';
import { buildPromotingInOrder, buildUnfenced } from '../chaos/broken-builds.js';
import { CHAOS_NEEDS, runCampaign } from '../chaos/campaign.js';
import { testNeeding } from '../support/needs.js';
import { launch, PROJECT } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

const test = testNeeding(...CHAOS_NEEDS);

function chaos(...args) {
  const argv = [process.execPath, '--import', 'tsx', 'test/chaos/run.js', ...args];
  const running = launch(argv, { cwd: PROJECT });
  onTestFinished(async () => {
    running.child.kill();
    await running.ended;
  });
  return running;
}

test('a short campaign keeps the promises', async () => {
  // It must converge. How fast is a measurement, which other tests on the same machine would spoil.
  const { code, stdout, stderr } = await chaos('--seed', '1', '--faults', '10', '--within', '120').ended;
  expect(code, stderr).toBe(0);
  expect(Object.keys(JSON.parse(stdout).faults).length).toBeGreaterThan(5);
});

test('the checker catches a build that does not fence itself', async () => {
  const kedge = await buildUnfenced(scratchFolder());
  const { violations } = await runCampaign({
    folder: scratchFolder(),
    kedge,
    seed: 1,
    nodes: 3,
    faults: 1,
    workloads: 'services',
    withinMs: 120_000,
  });
  // Once two copies have met, nothing says that they come to rest, and the one that has its quorum may be ended.
  const aftermath = ['convergence', 'no needless stop'];
  const broken = violations.map(({ rule }) => rule).filter((rule) => !aftermath.includes(rule));
  expect(new Set(broken)).toEqual(new Set(['one owner']));
  for (const evidence of [
    /a process on n\d and a process on/,
    /its address on n\d and its address on/,
    /had its lock/,
  ])
    expect(violations.map(({ message }) => message)).toContainEqual(expect.stringMatching(evidence));
});

test('the checker catches a build that promotes by list order', async () => {
  const kedge = await buildPromotingInOrder(scratchFolder());
  // The two faults with which every run of the database opens: n2 falls behind, and then n1 loses power.
  const { violations } = await runCampaign({
    folder: scratchFolder(),
    kedge,
    seed: 1,
    nodes: 3,
    faults: 2,
    workloads: 'database',
    withinMs: 120_000,
  });
  expect(violations).toEqual([
    {
      rule: 'no lost commit',
      message: expect.stringMatching(/^n2 lacked \d+ rows .* which n1 acknowledged/),
    },
  ]);
});
