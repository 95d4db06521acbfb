// The parts of the Docker Engine API that Kedge uses. Podman serves the same.

export type EngineKind = 'docker' | 'podman';

export interface EngineAddress {
  kind: EngineKind;
  socket: string;
}

export interface Resources {
  Memory?: number;
  MemorySwap?: number;
  MemorySwappiness?: number;
  OomKillDisable?: boolean;
  CpuShares?: number;
  CpuQuota?: number;
  CpuPeriod?: number;
  CpusetCpus?: string;
  CpusetMems?: string;
  BlkioWeight?: number;
}

export interface Device {
  PathOnHost: string;
  PathInContainer: string;
  CgroupPermissions: string;
}

export interface Mount {
  Type: string;
  Source?: string;
  Target: string;
  ReadOnly?: boolean;
  BindOptions?: { Propagation: string };
  TmpfsOptions?: { SizeBytes?: number; Mode?: number };
}

export interface HostConfig extends Resources {
  Binds?: string[];
  Mounts?: Mount[];
  Tmpfs?: Record<string, string>;
  VolumesFrom?: string[];
  Devices?: Device[];
  DeviceCgroupRules?: string[];
  PortBindings?: Record<string, { HostIp: string; HostPort: string }[]>;
  PublishAllPorts?: boolean;
  Dns?: string[];
  DnsOptions?: string[];
  DnsSearch?: string[];
  ExtraHosts?: string[];
  NetworkMode?: string;
  PidMode?: string;
  IpcMode?: string;
  UTSMode?: string;
  UsernsMode?: string;
  CgroupnsMode?: string;
  CgroupParent?: string;
  CapAdd?: string[];
  CapDrop?: string[];
  SecurityOpt?: string[];
  GroupAdd?: string[];
  Privileged?: boolean;
  ReadonlyRootfs?: boolean;
  Init?: boolean;
  Sysctls?: Record<string, string>;
  Ulimits?: { Name: string; Soft: number; Hard: number }[];
  ShmSize?: number;
  MemoryReservation?: number;
  PidsLimit?: number;
  OomScoreAdj?: number;
  Runtime?: string;
  LogConfig?: { Type?: string; Config?: Record<string, string> };
  RestartPolicy?: { Name: 'no' };
}

export interface Healthcheck {
  Test?: string[];
  /** In nanoseconds, like the next two. */
  Interval?: number;
  Timeout?: number;
  StartPeriod?: number;
  Retries?: number;
}

export interface ContainerConfig {
  Image?: string;
  Cmd?: string[];
  Entrypoint?: string[];
  Env?: string[];
  Labels?: Record<string, string>;
  Hostname?: string;
  Domainname?: string;
  MacAddress?: string;
  User?: string;
  WorkingDir?: string;
  Tty?: boolean;
  OpenStdin?: boolean;
  StopSignal?: string;
  ExposedPorts?: Record<string, object>;
  Volumes?: Record<string, object>;
  Healthcheck?: Healthcheck;
}

export interface Endpoint {
  Aliases?: string[];
  MacAddress?: string;
  IPAMConfig?: { IPv4Address?: string; IPv6Address?: string };
}

export interface Creation extends ContainerConfig {
  HostConfig: HostConfig;
  NetworkingConfig?: { EndpointsConfig: Record<string, Endpoint> };
}

export interface Inspection {
  Mounts?: { Type: string; Name?: string; Destination: string }[];
  Id: string;
  LogPath?: string;
  Config: ContainerConfig;
  State: {
    Status: string;
    Running: boolean;
    Paused: boolean;
    OOMKilled: boolean;
    Pid: number;
    ExitCode: number;
    FinishedAt?: string;
    Health?: { Status: string };
  };
}

export interface RegistryLogin {
  serveraddress: string;
  username?: string;
  password?: string;
  identitytoken?: string;
}
