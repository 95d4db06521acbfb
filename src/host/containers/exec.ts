import { readFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { abortable, sleep } from '../../util/time.js';
import { isAlive, readProcess, signalProcess } from '../system/procfs.js';
import type { Connection } from './connection.js';
import { mainProcessOf } from './container-files.js';
import { entriesOf } from './output.js';

// Runs a command inside a container, through its engine.

const KEPT_CHARACTERS = 16 * 1024;
const EXIT_POLL_MS = 20;

interface ExecState {
  Running: boolean;
  ExitCode: number | null;
  Pid: number;
}

export interface ExecResult {
  code: number;
  /** The end of both streams. */
  output: string;
}

async function endOf(response: IncomingMessage): Promise<string> {
  let output = '';
  for await (const entries of entriesOf(response))
    output = (output + entries.join('')).slice(-KEPT_CHARACTERS);
  return output;
}

/** No engine can end an exec, and one that hangs would be joined by another at each probe. */
async function kill(connection: Connection, id: string, path: string): Promise<void> {
  const { Running, Pid } = await connection.ask<ExecState>({ path: `${path}/json` }, undefined);
  const command = Running && Pid > 1 ? mainProcessOf(id, Pid) : undefined;
  if (!command) return;
  const stat = readFileSync(`/proc/${Pid}/stat`, 'latin1');
  const group = Number(stat.slice(stat.lastIndexOf(')')).split(' ')[3]);
  // The runtime gives it a process group of its own. With crun, the leader of that has ended.
  if (group > 1 && (group === Pid || !isAlive(readProcess(group)))) process.kill(-group, 'SIGKILL');
  else signalProcess(command, 'SIGKILL');
}

/** An abort kills the command. */
export async function execIn(
  connection: Connection,
  id: string,
  argv: readonly string[],
  signal: AbortSignal,
): Promise<ExecResult> {
  const body = () => ({ Cmd: argv, AttachStdout: true, AttachStderr: true });
  const made = await connection.ask<{ Id: string }>(
    { method: 'POST', path: `/containers/${id}/exec`, body },
    signal,
  );
  const path = `/exec/${made.Id}`;
  // The stream is closed only after the kill, so that the engine still knows the command as running.
  const closer = new AbortController();
  try {
    const start = {
      method: 'POST',
      path: `${path}/start`,
      body: () => ({ Detach: false, Tty: false }),
    } as const;
    const output = await abortable(connection.stream(start, closer.signal, endOf), signal);
    for (; ; await sleep(EXIT_POLL_MS, signal)) {
      const { Running, ExitCode } = await connection.ask<ExecState>({ path: `${path}/json` }, signal);
      if (!Running && ExitCode !== null) return { code: ExitCode, output };
    }
  } catch (error) {
    await kill(connection, id, path).catch(() => {});
    throw error;
  } finally {
    closer.abort();
  }
}
