import { readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { makePrivateFolder } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';

// Who has mapped which port of the host. Of two firewall rules for one port, the first would win unnoticed.

export interface PortMapping {
  hostPort: number;
  containerPort: number;
  protocol: string;
}

function fileOf(paths: Paths, family: string, { hostPort, protocol }: PortMapping): string {
  return join(bootFolder(paths), 'ports', `${family}-${protocol}-${hostPort}`);
}

function ownerOf(file: string): string | undefined {
  try {
    return readlinkSync(file);
  } catch {
    return undefined;
  }
}

export interface PortClaim {
  owner: string;
  family: 'ipv4' | 'ipv6';
  ports: readonly PortMapping[];
}

export function claimPorts(paths: Paths, { owner, family, ports }: PortClaim): void {
  for (const port of ports) {
    const file = fileOf(paths, family, port);
    const other = ownerOf(file);
    if (other === owner) continue;
    if (other)
      throw new Error(
        `the host's port ${port.hostPort}/${port.protocol} is mapped by ${other}; expose another`,
      );
    makePrivateFolder(dirname(file));
    symlinkSync(owner, file);
  }
}

export function releasePorts(paths: Paths, { owner, family, ports }: PortClaim): void {
  for (const file of ports.map((port) => fileOf(paths, family, port)))
    if (ownerOf(file) === owner) rmSync(file);
}
