import type { Inspection } from '../../host/containers/api.js';
import { EngineDown } from '../../host/containers/connection.js';
import type { CreatedContainer } from '../../host/containers/container-files.js';
import { isAlive } from '../../host/system/procfs.js';
import type { Observation } from '../driver.js';
import type { Container } from './container.js';

type Log = NonNullable<Observation['log']>;

const down = (message: string): Observation => ({ status: 'down', log: [{ level: 'info', message }] });

function infoOf({ id, name, hostname = '', main, engine }: CreatedContainer): Observation['info'] {
  if (!main || !isAlive(main)) return undefined;
  const { pid } = main;
  const netns = `/proc/${pid}/ns/net`;
  return { container_id: id, name, pid, hostname, netns, engine: engine.kind, socket: engine.socket };
}

export function describeEnd(found: Inspection | undefined): string {
  if (!found) return 'the container has been removed';
  const { Running, Status, ExitCode, OOMKilled } = found.State;
  if (Status === 'created') return 'the container has not been started';
  if (Running) return 'the process of the container is gone';
  return `the container exited with code ${ExitCode}${OOMKilled ? ', out of memory' : ''}`;
}

async function ask(
  container: Container,
  created: CreatedContainer,
  signal: AbortSignal,
): Promise<Observation> {
  const found = await container.look(created);
  const info = infoOf(created);
  if (!found || !info) return down(describeEnd(found));
  const log: Log = [];
  for (const { rid, name, main } of created.joined) {
    if (isAlive(main)) continue;
    // The engine is asked, as the sibling's own observation may be from before the change.
    if ((await container.engineOf(created).inspect(name, signal))?.State.Running)
      return down(`${rid}, whose namespace it shares, has been restarted`);
    log.push({ level: 'warn', message: `${rid}, whose namespace it shares, is not running` });
  }
  if (found.State.Health?.Status === 'unhealthy')
    log.push({ level: 'warn', message: 'its health check fails' });
  if (!found.State.Paused) return { status: 'up', info, log };
  log.push({ level: 'warn', message: 'the container is paused' });
  return { status: 'warn', isBeyondRestart: true, info, log };
}

export async function containerStatus(container: Container, signal: AbortSignal): Promise<Observation> {
  const created = container.current;
  // Without a permit it cannot run, so a stopped service needs no engine.
  if (!created) return { status: 'down' };
  try {
    return await ask(container, created, signal);
  } catch (error) {
    if (!(error instanceof EngineDown)) throw error;
    // Addresses and siblings go by the info, which is as true as before.
    return { status: 'undef', info: infoOf(created), log: [{ level: 'error', message: error.message }] };
  }
}
