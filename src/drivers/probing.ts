import { messageOf } from '../errors.js';
import { probeAddress } from '../probes/network.js';
import {
  describeFailure,
  isAddress,
  notMade,
  type Probe,
  type ProbeFailure,
  type ProbeResult,
  resultOfExit,
} from '../probes/probe.js';
import { withinTimeout } from '../probes/timeout.js';
import { eagerPauseMs } from '../probes/timer.js';
import { monotonicNow, sleep, TimedOut } from '../util/time.js';
import { dataEnvironment } from './data-environment.js';
import type { Resource } from './driver.js';
import { commandFor, type processKeywords } from './process-keywords.js';

// How drivers make their probes.

/** Every one of these keywords is optional, so a driver that lacks them runs its commands as the daemon does. */
type WithProcess = Resource<typeof processKeywords>;

const LONGEST_START_PAUSE_MS = 1000;

export async function probeFromHost(resource: Resource, probe: Probe): Promise<ProbeResult> {
  const { target, timeoutMs } = probe;
  if (isAddress(target)) return probeAddress(target, probe, resource.signal);
  if (target === 'healthcheck') return notMade('it is no container');
  const command = await commandFor(resource as WithProcess, target);
  // Before the time begins, as a busy daemon says nothing about the app.
  await resource.host.processes.turn();
  return withinTimeout(timeoutMs, resource.signal, async (signal) => {
    const { stdout, stderr, ...exit } = await resource.commands.capture(command, signal);
    return resultOfExit(exit, `${stdout}\n${stderr}`);
  });
}

function secretVariables(resource: Resource): string[] {
  try {
    const { values, data } = resource as WithProcess;
    return Object.values(dataEnvironment('sec', values.secrets_environment, data));
  } catch {
    // The Secret has gone, and so no probe has been given it.
    return [];
  }
}

/** A probe may print its environment, and more people can read a status than a Secret. */
export function quoteFailure(resource: Resource, { target }: Probe, failure: ProbeFailure): string {
  const secrets = secretVariables(resource);
  if (resource.hasFormerSecrets())
    return describeFailure(target, { ...failure, output: '' }, (text) =>
      resource.withoutSecrets(text, secrets),
    );
  return describeFailure(target, failure, (text) => resource.withoutSecrets(text, secrets));
}

/** Repeats a `check` until it passes, or the start's time is up. `assertRuns` throws once there is no hope. */
export async function awaitPass<R extends Resource>(
  resource: R,
  probe: Probe,
  run: (resource: R, probe: Probe) => Promise<ProbeResult>,
  assertRuns: (failure: string) => Promise<void>,
): Promise<void> {
  const beganAt = monotonicNow();
  let failure: string | undefined;
  try {
    for (;;) {
      const result = await run(resource, probe);
      if (result.outcome === 'passed') return;
      if (!failure) resource.log('waiting for check to say up');
      failure = `check: ${quoteFailure(resource, probe, result)}`;
      resource.reportCheck(failure);
      await assertRuns(failure);
      if (result.outcome === 'unknown') throw new Error(failure);
      await sleep(Math.min(eagerPauseMs(monotonicNow() - beganAt), LONGEST_START_PAUSE_MS), resource.signal);
    }
  } catch (error) {
    throw error instanceof TimedOut && failure ? new Error(`${messageOf(error)}; ${failure}`) : error;
  }
}
