import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { carryOutFence, type FenceStep } from '../../host/fence.js';
import { openProcesses } from '../../host/process/processes.js';
import { bootFolder, type Paths } from '../../host/system/paths.js';
import { readState } from '../../host/system/state-file.js';
import { settlesWithin, withDeadline } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { AppFence, type FencedApp } from './app-fence.js';
import { fenceVaultOf } from './fence-vault.js';

/** What an exclusive instance has on this node. Its ledger holds this from before each start until it is seen down. */
export interface FencePlan {
  steps: FenceStep[];
  apps?: FencedApp[];
  /** The daemon may be about to launch something that the steps would miss. */
  isStarting: boolean;
}

const FENCE_LIMIT_MS = 20_000;

export function readFencePlans(paths: Paths): FencePlan[] {
  const folder = bootFolder(paths);
  const ledgers = (existsSync(folder) ? readdirSync(folder) : []).filter((name) => /\+.*\.json$/.test(name));
  return ledgers.flatMap((name) => {
    try {
      return readState<{ holding?: FencePlan }>(join(folder, name))?.holding ?? [];
    } catch {
      // It may hold anything, which keeps the node from returning until it is mended.
      return { steps: [], isStarting: false };
    }
  });
}

interface FenceSetting {
  paths: Paths;
  identity: Identity;
  /** The time until another node may start what this one runs. */
  marginMs: number;
}

/** Apps' own commands get half of the margin before their addresses go, and then go on in the background. */
export function carryOutFencePlans(
  fencePlans: readonly FencePlan[],
  { paths, identity, marginMs }: FenceSetting,
): Promise<void> {
  const { processes } = openProcesses(paths);
  const fence = new AppFence(paths, fenceVaultOf(identity), processes);
  const steps = fencePlans.flatMap((holding) => holding.steps);
  const apps = fencePlans
    .flatMap((holding) => holding.apps ?? [])
    .sort((a, b) => Number(b.mayHaveEscaped) - Number(a.mayHaveEscaped));
  // The daemon meets and reports whatever fails here, as it goes by the same attempts.
  const takeAppsDown = async (killed: Promise<unknown>): Promise<void> => {
    await killed;
    await Promise.allSettled(apps.map((app) => fence.takeDown(app, marginMs, new AbortController().signal)));
  };
  const meanwhile = async (killed: Promise<unknown>): Promise<unknown> =>
    apps.some(({ name }) => fence.hasCommands(name)) && settlesWithin(takeAppsDown(killed), marginMs / 2);
  return withDeadline(FENCE_LIMIT_MS, undefined, (signal) =>
    carryOutFence(steps, processes, signal, meanwhile),
  );
}
