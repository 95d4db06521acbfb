import type { Duplex, Readable, Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { settlesWithin } from '../../util/time.js';
import { describeExit, spawnCommand } from './spawn.js';

const KEPT_ERROR_CHARS = 2000;
const DRAIN_MS = 200;

export interface Piped {
  stdin: Writable;
  stdout: Readable;
  /** The tool's descriptor 3. */
  side: Duplex;
  /** Resolves if the tool ends well, and otherwise rejects with what it said. */
  ended: Promise<void>;
}

/**
 * Runs a tool for as long as `work` feeds and reads it. The tool has gone by the time this settles.
 * `work` must begin to read at once, as Node discards the unread output of a child that has exited.
 */
export async function withPiped<T>(
  { name, argv, goodCodes = [0] }: { name: string; argv: readonly string[]; goodCodes?: number[] },
  signal: AbortSignal,
  work: (tool: Piped) => Promise<T>,
): Promise<T> {
  signal.throwIfAborted();
  const { child, exited } = spawnCommand({ argv, env: { LC_ALL: 'C' } }, ['pipe', 'pipe', 'pipe', 'pipe']);
  const [stdin, stdout, stderr, side] = child.stdio as unknown as [Writable, Readable, Readable, Duplex];
  const streams = [stdin, stdout, stderr, side];
  for (const stream of streams) stream.on('error', () => {});
  let said = '';
  stderr.setEncoding('utf8').on('data', (text: string) => {
    said = (said + text).slice(0, KEPT_ERROR_CHARS);
  });
  let isOver = false;
  const ended = exited.then(async (exit) => {
    isOver = true;
    if (goodCodes.includes(exit.code ?? -1)) return;
    await settlesWithin(Promise.allSettled([finished(stderr)]), DRAIN_MS);
    signal.throwIfAborted();
    throw new Error(`${name} ${describeExit(exit)}: ${said.trim().replace(/\s*\n\s*/g, ' ')}`);
  });
  ended.catch(() => {});
  const kill = (): void => {
    try {
      if (child.pid && !isOver) process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It has just ended.
    }
    for (const stream of streams) stream.destroy();
  };
  signal.addEventListener('abort', kill);
  try {
    return await work({ stdin, stdout, side, ended });
  } catch (error) {
    signal.throwIfAborted();
    throw error;
  } finally {
    signal.removeEventListener('abort', kill);
    kill();
    await exited.catch(() => {});
  }
}
