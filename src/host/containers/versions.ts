import type { Creation, EngineKind } from './api.js';

// What differs between the versions of the API, among the fields that Kedge sends. Pure.

/** The number after "1.". */
export type ApiVersion = number;

/** That of Docker 29.7. Before raising it, read the API's history for each field in api.ts. */
export const NEWEST_KNOWN: ApiVersion = 55;
const CGROUPNS_SINCE: ApiVersion = 41;
/** Before it, Docker ignores an endpoint's MAC address. From 1.52 on, it ignores the container's. */
const ENDPOINT_MAC_SINCE: ApiVersion = 44;

export function parseVersion(text: unknown): ApiVersion | undefined {
  const minor = /^1\.(\d+)$/.exec(String(text))?.[1];
  return minor === undefined ? undefined : Number(minor);
}

const hasEndpoint = ({ HostConfig: { NetworkMode = '' } }: Creation): boolean =>
  !/^(none|host|container|ns|slirp4netns|pasta)(:|$)/.test(NetworkMode);

function withMacInEndpoint({ MacAddress, ...body }: Creation): Creation {
  if (!MacAddress || !hasEndpoint(body)) return body;
  const { NetworkMode = 'default' } = body.HostConfig;
  const endpoint = { ...body.NetworkingConfig?.EndpointsConfig[NetworkMode], MacAddress };
  return { ...body, NetworkingConfig: { EndpointsConfig: { [NetworkMode]: endpoint } } };
}

/** Podman takes `bridge` as a mode, but knows no endpoint's network by that name. */
function withPodmansBridge(body: Creation): Creation {
  const endpoint = body.NetworkingConfig?.EndpointsConfig.bridge;
  return endpoint ? { ...body, NetworkingConfig: { EndpointsConfig: { default: endpoint } } } : body;
}

/** A creation in an engine's own terms. Its digest is taken before this, so that no upgrade replaces a container. */
export function creationFor(kind: EngineKind, version: ApiVersion, wanted: Creation): Creation {
  // Up to 1.41 these options are ignored on other mounts, and from 1.42 on they are refused.
  const Mounts = wanted.HostConfig.Mounts?.map((mount) =>
    mount.Type === 'tmpfs' ? mount : { ...mount, TmpfsOptions: undefined },
  );
  const body = { ...wanted, HostConfig: { ...wanted.HostConfig, Mounts } };
  // Podman reads only an endpoint's MAC address, whatever version it names.
  if (kind === 'podman') return withPodmansBridge(withMacInEndpoint(body));
  return version >= ENDPOINT_MAC_SINCE ? withMacInEndpoint(body) : body;
}

/** What the engine will, or may, ignore without a word. */
export function warningsFor(version: ApiVersion, wanted: Creation): string[] {
  const warnings: string[] = [];
  if (wanted.MacAddress && !hasEndpoint(wanted))
    warnings.push(
      "--mac-address has no effect without one of the engine's networks; name one with --network",
    );
  if (wanted.HostConfig.CgroupnsMode && version < CGROUPNS_SINCE)
    warnings.push(`--cgroupns has no effect with API 1.${version}; upgrade the engine`);
  if (version > NEWEST_KNOWN)
    warnings.push(
      `the engine serves no API older than 1.${version}, and Kedge knows those up to 1.${NEWEST_KNOWN}, so a setting may be ignored; upgrade Kedge`,
    );
  return warnings;
}
