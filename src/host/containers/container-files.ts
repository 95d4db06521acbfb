import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sleep } from '../../util/time.js';
import { makePrivateFolder, replaceFile } from '../system/files.js';
import {
  bootId,
  identityOf,
  isAlive,
  listPids,
  type ProcessIdentity,
  readProcess,
  readProcFile,
  signalProcess,
} from '../system/procfs.js';
import type { EngineAddress, Resources } from './api.js';

// What lets a container be killed, and kept from starting, without its engine.
//
// Each container has a file, its permit, as a bind mount. With the permit gone, a start that the engine has
// yet to carry out fails; one that is past its mounts has processes in the container's cgroup.

/** A container as Kedge created it. */
export interface CreatedContainer {
  engine: EngineAddress;
  id: string;
  name: string;
  /** Of all that it was created from, to tell whether one that was kept can be used again. */
  digest: string;
  /** Whether it is removed once it has ended. */
  isDisposable: boolean;
  limits: Resources;
  /** The containers whose namespaces it has joined, as they were then. */
  joined: { rid: string; name: string; main: ProcessIdentity }[];
  stopSignal?: string;
  stopGraceMs?: number;
  hostname?: string;
  main?: ProcessIdentity;
}

/** The place on this host of one container: a resource's, or that of one run of a task. */
export class ContainerFiles {
  readonly permit: string;
  readonly cursorFile: string;
  readonly resolvConf: string;
  readonly #record: string;

  constructor(
    private readonly folder: string,
    readonly slot: string,
  ) {
    this.permit = join(folder, `${slot}.permit`);
    this.cursorFile = join(folder, `${slot}.cursor`);
    this.resolvConf = join(folder, `${slot}.resolv`);
    this.#record = join(folder, `${slot}.json`);
  }

  static allIn(folder: string): ContainerFiles[] {
    const files = existsSync(folder) ? readdirSync(folder) : [];
    return [...new Set(files.map((file) => file.split('.')[0] ?? ''))].map(
      (slot) => new ContainerFiles(folder, slot),
    );
  }

  get created(): CreatedContainer | undefined {
    try {
      return JSON.parse(readFileSync(this.#record, 'utf8'));
    } catch {
      // There is none, or a loss of power has emptied the file and ended the container.
      return undefined;
    }
  }

  /** A permit lasts for one boot. */
  get isPermitted(): boolean {
    return existsSync(this.permit) && readFileSync(this.permit, 'utf8') === bootId();
  }

  grant(): void {
    makePrivateFolder(this.folder);
    writeFileSync(this.permit, bootId());
  }

  revoke(): void {
    rmSync(this.permit, { force: true });
  }

  record(created: CreatedContainer): void {
    replaceFile(this.#record, JSON.stringify(created));
  }

  vacate(): void {
    for (const file of [this.permit, this.cursorFile, this.resolvConf, this.#record])
      rmSync(file, { force: true });
  }
}

/** Both engines name a container's cgroup after it. So does podman that of its monitor, which must live on. */
function isInCgroupOf(id: string, pid: number): boolean {
  const groups = readProcFile(pid, 'cgroup') ?? '';
  return groups.includes(id) && !groups.includes(`conmon-${id}`);
}

/** Nothing if it has ended, or if the engine numbers its processes in another namespace than the daemon. */
export function mainProcessOf(id: string, pid: number): ProcessIdentity | undefined {
  const info = readProcess(pid);
  if (!info || info.isZombie) return undefined;
  try {
    // A rootless container may have no cgroup, but its /etc/hostname comes from a folder with its id.
    const isIt = isInCgroupOf(id, pid) || readFileSync(`/proc/${pid}/mountinfo`, 'utf8').includes(id);
    return isIt ? identityOf(info) : undefined;
  } catch {
    return undefined;
  }
}

export function processesOf(containers: readonly CreatedContainer[]): ProcessIdentity[] {
  const members = listPids().flatMap((pid) => {
    const info = containers.some(({ id }) => isInCgroupOf(id, pid)) && readProcess(pid);
    return info && !info.isZombie ? info : [];
  });
  return [...containers.flatMap(({ main }) => (main && isAlive(main) ? main : [])), ...members];
}

/** Resolves once no process of theirs is left. */
export async function killContainers(
  containers: readonly CreatedContainer[],
  signal: AbortSignal,
): Promise<void> {
  if (containers.length === 0) return;
  for (let left = processesOf(containers); left.length > 0; left = processesOf(containers)) {
    for (const member of left) signalProcess(member, 'SIGKILL');
    await sleep(10, signal);
  }
}

export async function fenceContainers(folders: readonly string[], signal: AbortSignal): Promise<void> {
  const containerFolders = folders.flatMap(ContainerFiles.allIn);
  for (const containerFiles of containerFolders) containerFiles.revoke();
  await killContainers(
    containerFolders.flatMap(({ created }) => created ?? []),
    signal,
  );
}
