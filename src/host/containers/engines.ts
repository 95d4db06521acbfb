import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGES } from '../../util/packages.js';
import type { LogDirectory } from '../logs/log-directory.js';
import { baseEnvironment } from '../process/spawn.js';
import type { Paths } from '../system/paths.js';
import { findTool } from '../system/tools.js';
import type { EngineAddress, EngineKind } from './api.js';
import { Connection } from './connection.js';
import { Engine } from './engine.js';
import { PodmanService } from './podman-service.js';

const DOCKER_SOCKET = '/var/run/docker.sock';
const PODMAN_SOCKET = '/run/podman/podman.sock';
const VARIABLES = { docker: 'DOCKER_HOST', podman: 'CONTAINER_HOST' };

export interface EngineSettings {
  container_engine?: EngineKind;
  docker_socket?: string;
  podman_socket?: string;
}

/** Finds the host's container engines. Nothing is opened or started until a container needs it. */
export class Engines {
  /** The node's own. */
  settings: EngineSettings = {};
  readonly #engines = new Map<string, Engine>();
  readonly #podman: PodmanService;

  constructor(paths: Paths, logs: LogDirectory) {
    this.#podman = new PodmanService(paths, logs.file(join(paths.logs, 'podman.log')));
  }

  /** Where a new container goes. For `oci` it goes by what is installed, so an engine that is down stays chosen. */
  locate(type: EngineKind | 'oci'): EngineAddress {
    const kind = type === 'oci' ? (this.settings.container_engine ?? this.#installed()) : type;
    const named = this.#named(kind);
    if (named || kind === 'docker') return { kind, socket: named ?? DOCKER_SOCKET };
    const isServed = process.getuid?.() === 0 && existsSync(PODMAN_SOCKET);
    return { kind, socket: isServed ? PODMAN_SOCKET : this.#podman.socket };
  }

  at({ kind, socket }: EngineAddress): Engine {
    const revive = async (): Promise<boolean> => socket === this.#podman.socket && this.#podman.revive();
    const engine =
      this.#engines.get(socket) ??
      new Engine(new Connection({ kind, socket }, () => this.#remedy({ kind, socket }), revive));
    this.#engines.set(socket, engine);
    return engine;
  }

  #installed(): EngineKind {
    if (this.#named('docker') || findTool('dockerd') || existsSync(DOCKER_SOCKET)) return 'docker';
    if (this.#named('podman') || findTool('podman')) return 'podman';
    throw new Error('no container engine is installed; install the docker.io or the podman package');
  }

  #named(kind: EngineKind): string | undefined {
    const [setting, address] = [this.settings[`${kind}_socket`], baseEnvironment()[VARIABLES[kind]]];
    if (setting || !address) return setting;
    if (address.startsWith('unix://')) return address.slice('unix://'.length);
    throw new Error(
      `${VARIABLES[kind]} is no unix:// address, and containers must run on this host; set node.${kind}_socket`,
    );
  }

  #remedy({ kind, socket }: EngineAddress): string {
    const program = kind === 'docker' ? 'dockerd' : 'podman';
    if (!findTool(program)) return `${program} comes with the ${PACKAGES[program]} package`;
    return socket === this.#podman.socket
      ? `see ${this.#podman.log.path}`
      : `start it, or name another socket in node.${kind}_socket`;
  }
}
