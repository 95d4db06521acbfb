import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { dirname } from 'node:path';

/** Replaces a file so that readers, and a daemon killed half way, find the old or the new text. */
export function replaceFile(path: string, content: string | Buffer, mode = 0o600): void {
  const draft = `${path}.new`;
  try {
    writeFileSync(draft, content, { mode });
    renameSync(draft, path);
  } catch (error) {
    rmSync(draft, { force: true });
    throw error;
  }
}

/** Like `replaceFile`, and the new text also survives a loss of power. */
export async function replaceFileDurably(path: string, content: string | Buffer): Promise<void> {
  const draft = `${path}.durable`;
  try {
    writeFileSync(draft, content, { mode: 0o600 });
    await flush(draft);
    renameSync(draft, path);
  } catch (error) {
    rmSync(draft, { force: true });
    throw error;
  }
  await flush(dirname(path));
}

export async function removeFileDurably(path: string): Promise<void> {
  rmSync(path, { force: true });
  await flush(dirname(path));
}

async function flush(path: string): Promise<void> {
  const handle = await open(path, 'r');
  try {
    await handle.sync();
  } finally {
    await handle.close();
  }
}

export function makePrivateFolder(path: string): void {
  mkdirSync(dirname(path), { recursive: true });
  mkdirSync(path, { recursive: true, mode: 0o700 });
}
