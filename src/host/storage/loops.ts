import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { replaceFile } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { readTable } from '../system/table-watcher.js';
import { type BlockDevice, blockDevice } from './block-devices.js';

export interface Loop {
  path: string;
  /** Without links. */
  file: string;
  /** The device's `sequence`, once it is known to be attached. */
  sequence?: string;
}

export const loopAttribute = (path: string, name: string): string => `/sys/block/${basename(path)}/${name}`;
export const backingFile = (path: string): string => readTable(loopAttribute(path, 'loop/backing_file'));

/** The device, if it is still this attachment and not a later one with the same name. */
export function attachedDevice(loop: Loop | undefined): BlockDevice | undefined {
  const file = loop && backingFile(loop.path);
  const device = loop && file ? blockDevice(loop.path) : undefined;
  const isSame = loop?.sequence ? device?.sequence === loop.sequence : file === loop?.file;
  return isSame ? device : undefined;
}

/** All the kernel's loop devices for a file, whoever attached them. */
export function loopsOf(file: string): string[] {
  return readdirSync('/sys/block')
    .filter((name) => name.startsWith('loop') && backingFile(name) === file)
    .map((name) => `/dev/${name}`);
}

function notePath(paths: Paths, file: string): string {
  return join(bootFolder(paths), 'loops', createHash('sha256').update(file).digest('hex'));
}

/** Lets other resources of this node find the device by its file. */
export function noteAttached(paths: Paths, loop: Loop): void {
  const path = notePath(paths, loop.file);
  mkdirSync(dirname(path), { recursive: true });
  replaceFile(path, JSON.stringify(loop));
}

/** The device that a path stands for: itself, or the loop device that this node has attached to it. */
export function deviceFor(paths: Paths, path: string): BlockDevice | undefined {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return blockDevice(path);
  const note = readTable(notePath(paths, realpathSync(path)));
  return note ? attachedDevice(JSON.parse(note)) : undefined;
}

export function requireDevice(paths: Paths, path: string): BlockDevice {
  const device = deviceFor(paths, path);
  if (device) return device;
  const info = statSync(path, { throwIfNoEntry: false });
  if (info?.isFile()) throw new Error(`${path} is a file with no loop device; declare a disk.loop for it`);
  throw new Error(`${path} ${info ? 'is not a block device' : 'does not exist'}`);
}
