import { spawn } from 'node:child_process';
import { setTimeout as pause } from 'node:timers/promises';
import { service, succeed } from '../support/sandbox.js';
import { once, repeat, timed, withNode, withSandbox } from './measure.js';
import { dummy, Pacemaker } from './peers/pacemaker.js';
import { supervise } from './peers/supervisord.js';
import { idleUsage } from './usage.js';
import { applyToReady, FLAG, killAndTime, pidWritingScript } from './workloads.js';

const COUNT = 1000;
const KILLS = 11;
const SLEEPER = 'sleep 1000';
/** Kedge's slow full pass comes once a minute, so each window holds one. */
const IDLE_MS = 60_000;

/** What a node that has its 1,000 services uses, and how long it takes to list them. */
async function atRest(node, statusCommand) {
  await pause(10_000);
  const windows = await repeat(3, () => idleUsage(node, IDLE_MS));
  return {
    processor: windows.map(({ percent }) => percent),
    memory: windows.map(({ mebibytes }) => mebibytes),
    status: await repeat(21, () => timed(() => succeed(statusCommand, { env: node.env }))),
  };
}

const flagsAtRest = (spec) =>
  once(() =>
    withNode(async (node) => {
      await applyToReady(await node.start(), COUNT, FLAG, spec);
      return atRest(node, [...node.program, 'mon']);
    }),
  );

function withThousandDummies(work) {
  return withNode(async (node) => {
    const pacemaker = await new Pacemaker([node]).form();
    const startedAt = performance.now();
    await pacemaker.declare(Array.from({ length: COUNT }, (_, index) => dummy(`s${index}`)));
    return work((await pacemaker.untilRunning(COUNT)) - startedAt, pacemaker, node);
  });
}

const pacemakerAtRest = once(() =>
  withThousandDummies(async (_ms, pacemaker, node) => {
    await pacemaker.untilSettled();
    return atRest(node, [...node.enter, 'crm_mon', '-1']);
  }),
);

const [watched, polled] = [flagsAtRest(), flagsAtRest({ status_schedule: '@10s' })];

const restingRow = (name, figure, unit, targetRatio, kedgeAtRest = watched) => ({
  name,
  unit,
  kedge: async () => (await kedgeAtRest())[figure],
  beside: [{ name: 'Pacemaker', targetRatio, measure: async () => (await pacemakerAtRest())[figure] }],
});

function restarts(keepRunning) {
  return withSandbox(async (box) => {
    await keepRunning(box, pidWritingScript(box));
    return repeat(KILLS, () => killAndTime(box));
  });
}

const freshApply = (resources) =>
  withSandbox(async (box) => applyToReady(await box.start(), COUNT, resources));

/** By turns, as the machine's speed drifts by more than the margin to the target. */
const processesByTurns = once(() =>
  repeat(7, async () => ({
    kedge: await freshApply({ 'app#1': { type: 'simple', start: SLEEPER } }),
    supervisord: await withSandbox((box) => timed(() => supervise(box, Array(COUNT).fill(SLEEPER)))),
  })),
);
const processTimes = (side) => async () => (await processesByTurns()).map((turn) => turn[side]);

export const benchmarks = [
  {
    name: '1,000 trivial services, apply to Ready',
    targetMs: 4000,
    kedge: () => repeat(5, () => freshApply(FLAG)),
    beside: [
      {
        name: 'Pacemaker',
        targetRatio: 0.05,
        measure: () => repeat(3, () => withThousandDummies((ms) => ms)),
      },
    ],
  },
  {
    name: '1,000 processes, apply to Ready',
    kedge: processTimes('kedge'),
    beside: [
      { name: 'supervisord', targetRatio: 0.4, measure: processTimes('supervisord') },
      {
        name: 'bare spawns from a new Node',
        measure: () => {
          const script = `for (let n = 0; n < ${COUNT}; n++) child_process.spawn('sleep', ['1000'], { stdio: 'ignore' }).unref()`;
          return repeat(3, () =>
            withSandbox((box) => timed(() => succeed([process.execPath, '-e', script], { env: box.env }))),
          );
        },
      },
    ],
  },
  {
    name: 'killed process running again',
    targetMs: 50,
    kedge: () =>
      restarts(async (box, start) => {
        await box.start();
        await box.applyReady(service('web', { 'app#1': { type: 'simple', start } }));
      }),
    beside: [
      {
        name: 'supervisord',
        targetRatio: 0.02,
        measure: () => restarts((box, start) => supervise(box, [start])),
      },
      {
        name: 'a shell loop',
        measure: () =>
          restarts((box, start) =>
            spawn('sh', ['-c', `while :; do ${start}; done`], { env: box.env, stdio: 'ignore' }),
          ),
      },
    ],
  },
  restingRow('idle with 1,000 services, processor', 'processor', '% of a core', 0.03),
  restingRow(
    'idle with 1,000 services, processor, if also polled every 10 s',
    'processor',
    '% of a core',
    undefined,
    polled,
  ),
  restingRow('idle with 1,000 services, memory', 'memory', 'MiB', 0.6),
  restingRow('status of 1,000 services, whole command', 'status', 'ms', 0.7),
];
