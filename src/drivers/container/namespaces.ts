import type { EngineAddress, HostConfig } from '../../host/containers/api.js';
import { type CreatedContainer, mainProcessOf } from '../../host/containers/container-files.js';
import { type Contained, isSibling } from './keywords.js';

// Which namespaces a container shares.

const FIELDS = {
  netns: 'NetworkMode',
  pidns: 'PidMode',
  ipcns: 'IpcMode',
  utsns: 'UTSMode',
  userns: 'UsernsMode',
} as const;

function join({ sibling }: Contained, keyword: string, rid: string, engine: EngineAddress) {
  const seen = sibling(rid);
  const refuse = (why: string): Error => new Error(`${keyword} = ${rid}: ${why}`);
  if (!seen) throw refuse('there is no such resource');
  const { container_id: id, pid, name, socket, engine: kind } = seen.info ?? {};
  const main = id === undefined ? undefined : mainProcessOf(String(id), Number(pid));
  if (!main)
    throw refuse('it is not running; it must start first, and containers start in the order of their ids');
  if (socket !== engine.socket) throw refuse(`it runs in ${kind} at ${socket}; give both the same type`);
  if (keyword === 'userns' && engine.kind === 'docker')
    throw refuse('Docker cannot share a user namespace; use podman, or unset it');
  return { mode: `container:${id}`, donor: { rid, name: String(name), main } };
}

export function namespacesOf(
  resource: Contained,
  engine: EngineAddress,
): { modes: HostConfig; joined: CreatedContainer['joined'] } {
  const flags = resource.values.run_args?.host ?? {};
  // A published port needs the engine's own network.
  const isPublished = flags.PortBindings || flags.PublishAllPorts;
  const modes: HostConfig = { NetworkMode: flags.NetworkMode ?? (isPublished ? 'default' : 'none') };
  const joined = new Map<string, CreatedContainer['joined'][number]>();
  for (const keyword of Object.keys(FIELDS) as (keyof typeof FIELDS)[]) {
    const value = resource.values[keyword];
    if (!value) continue;
    const shared = isSibling(value) ? join(resource, keyword, value, engine) : undefined;
    modes[FIELDS[keyword]] = shared?.mode ?? value;
    if (shared) joined.set(value, shared.donor);
  }
  return { modes, joined: [...joined.values()] };
}
