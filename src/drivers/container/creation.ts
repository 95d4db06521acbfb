import { chmodSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { messageOf } from '../../errors.js';
import type { Creation, HostConfig, Inspection } from '../../host/containers/api.js';
import { ContainerFiles } from '../../host/containers/container-files.js';
import { baseEnvironment } from '../../host/process/spawn.js';
import { declaredEnvironment, olderVariables } from '../process-keywords.js';
import { folderOf, MAIN_SLOT, ownerLabels, SLOT_LABEL } from './identity.js';
import { type Contained, isSibling } from './keywords.js';
import { engineLimits } from './limits.js';
import { RESOLV_CONF, resolvConfOf, resolverOf } from './resolver.js';
import { pair } from './run-values.js';
import { bindsOf, devicesOf } from './storage.js';

// What the engine is asked to create.

const PERMIT_TARGET = '/.kedge';

function readFor(flag: string, file: string): string {
  try {
    return readFileSync(file, 'utf8');
  } catch (error) {
    throw new Error(`run_args: ${flag}: ${messageOf(error)}`);
  }
}

/** The variables travel only in the request's body, so no process has one as an argument. */
function environmentOf(resource: Contained, more: Record<string, string>): string[] {
  const { envFiles = [], config } = resource.values.run_args ?? {};
  const lines = envFiles.flatMap((file) => readFor('--env-file', file).split(/\r?\n/));
  const flagged = [
    ...lines.map((line) => line.trimStart()).filter((line) => /^[^#]/.test(line)),
    ...(config?.Env ?? []),
  ]
    // A bare name passes on the daemon's own variable.
    .map((word) => (word.includes('=') ? pair(word) : [word, baseEnvironment()[word]]))
    .filter(([, value]) => value !== undefined);
  const variables = {
    ...(resource.task && olderVariables(resource.object)),
    ...Object.fromEntries(flagged),
    ...declaredEnvironment(resource),
    ...more,
  };
  return Object.entries(variables).map(([name, value]) => `${name}=${value}`);
}

/** Docker takes a seccomp profile's text, which its client reads. Podman takes the path. */
function securityOptions(options: string[] | undefined, isDocker: boolean): string[] | undefined {
  return options?.map((option) => {
    const file = isDocker ? /^seccomp[=:](\/.*)$/.exec(option)?.[1] : undefined;
    return file ? `seccomp=${readFor('--security-opt', file)}` : option;
  });
}

/** Podman gives no resolv.conf to a container whose network is `none`, nor to those that join it. */
function resolverBinds(resource: Contained, containerFiles: ContainerFiles, host: HostConfig): string[] {
  const { netns = '' } = resource.values;
  const donor =
    isSibling(netns) && new ContainerFiles(folderOf({ ...resource, rid: netns }), MAIN_SLOT).resolvConf;
  const shared = donor && existsSync(donor) ? readFileSync(donor, 'utf8') : undefined;
  const text = host.NetworkMode === 'none' ? resolvConfOf(host) : shared;
  rmSync(containerFiles.resolvConf, { force: true });
  if (text === undefined || host.Binds?.some((bind) => bind.split(':')[1] === RESOLV_CONF)) return [];
  writeFileSync(containerFiles.resolvConf, text);
  chmodSync(containerFiles.resolvConf, 0o644);
  return [`${containerFiles.resolvConf}:${RESOLV_CONF}:ro,z`];
}

/** Podman refuses an init where there already is a first process. */
const takesInit = ({ Init, PidMode }: HostConfig, isDocker: boolean): boolean =>
  Init !== false && (isDocker || !PidMode);

export interface Occasion {
  containerFiles: ContainerFiles;
  modes: HostConfig;
  isDocker: boolean;
  environment: Record<string, string>;
}

export async function creationOf(resource: Contained, occasion: Occasion): Promise<Creation> {
  const { values } = resource;
  const { containerFiles, modes } = occasion;
  const { config = {}, host = {}, endpoint } = values.run_args ?? {};
  const permit = { Type: 'bind', Source: containerFiles.permit, Target: PERMIT_TARGET, ReadOnly: true };
  const resolver = resolverOf(resource, modes.NetworkMode);
  const binds = [...(await bindsOf(resource)), ...(host.Binds ?? [])];
  if (!occasion.isDocker)
    binds.push(...resolverBinds(resource, containerFiles, { ...modes, ...resolver, Binds: binds }));
  return {
    ...config,
    Image: values.image.text,
    Entrypoint: values.entrypoint?.length ? values.entrypoint : config.Entrypoint,
    Cmd: values.command?.length ? values.command : undefined,
    Env: environmentOf(resource, occasion.environment),
    Labels: { ...config.Labels, ...ownerLabels(resource), [SLOT_LABEL]: containerFiles.slot },
    Hostname: values.hostname ?? config.Hostname,
    User: values.user ?? config.User,
    WorkingDir: values.cwd ?? config.WorkingDir,
    Tty: values.tty || config.Tty,
    OpenStdin: values.interactive || config.OpenStdin,
    NetworkingConfig: endpoint && { EndpointsConfig: { [modes.NetworkMode ?? '']: endpoint } },
    HostConfig: {
      ...host,
      ...modes,
      ...resolver,
      ...engineLimits(resource.limits),
      Binds: binds,
      // Unlike one in Binds, this source is not created if it is missing.
      Mounts: [...(host.Mounts ?? []), permit],
      Devices: [...devicesOf(resource), ...(host.Devices ?? [])],
      Sysctls: { ...host.Sysctls, ...Object.fromEntries(values.sysctl ?? []) },
      SecurityOpt: securityOptions(host.SecurityOpt, occasion.isDocker),
      Privileged: values.privileged || host.Privileged,
      ReadonlyRootfs: values.read_only ?? host.ReadonlyRootfs,
      Init: values.init && takesInit({ ...host, ...modes }, occasion.isDocker),
      RestartPolicy: { Name: 'no' },
    },
  };
}

/** Gives a successor the anonymous volumes of the container that it replaces. Many images keep their data in one. */
export function withVolumesOf({ Mounts: former = [] }: Inspection, body: Creation): Creation {
  const { Binds = [], Mounts = [], Tmpfs = {} } = body.HostConfig;
  const taken = [
    ...Binds.map((bind) => bind.split(':')[1]),
    ...Mounts.map(({ Target }) => Target),
    ...Object.keys(Tmpfs),
  ];
  const carried = former
    .filter(
      ({ Type, Name = '', Destination }) =>
        Type === 'volume' && /^[\da-f]{64}$/.test(Name) && !taken.includes(Destination),
    )
    .map(({ Name, Destination }) => `${Name}:${Destination}`);
  return { ...body, HostConfig: { ...body.HostConfig, Binds: [...Binds, ...carried] } };
}
