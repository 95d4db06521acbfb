import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Endpoint } from '../../../crds/instance.js';
import { shortDigest } from '../../config/data-uses.js';
import { makePrivateFolder, replaceFile } from '../../host/system/files.js';
import { bootFolder } from '../../host/system/paths.js';
import { own } from '../../util/records.js';
import type { Resource } from '../driver.js';
import { configurationOf, JAIL, listFileOf, type Settings, targetsOf } from './configuration.js';

export const CONFIGURATION = 'haproxy.cfg';
export const CANDIDATE = 'candidate.cfg';
const LAST_KNOWN = 'endpoints.json';

/** The files of one HAProxy. Only the daemon's user can read them. */
export class Folder {
  readonly path: string;
  /** What the configuration was last written from. */
  #written: string | undefined;

  constructor(private readonly app: Pick<Resource, 'host' | 'object' | 'rid' | 'endpoints'>) {
    const { host, object, rid } = app;
    this.path = join(bootFolder(host.paths), 'haproxy', `${object.name}-${shortDigest([object, rid])}`);
  }

  create(): void {
    makePrivateFolder(this.path);
    mkdirSync(join(this.path, JAIL), { recursive: true });
    chmodSync(join(this.path, JAIL), 0o711);
  }

  /** Takes the content of each file by its name. */
  addCertificates(settings: Settings, bundles: ReadonlyMap<string, string>): void {
    const { certificateFiles: files } = settings;
    for (const [file, pem] of bundles) replaceFile(join(this.path, file), pem);
    if (files.length > 0) replaceFile(join(this.path, listFileOf(files)), `${files.join('\n')}\n`);
  }

  keepOnlyCertificatesOf({ certificateFiles: files }: Settings): void {
    this.#remove((name) => /\.(pem|list)$/.test(name) && name !== listFileOf(files) && !files.includes(name));
  }

  writeCandidate(settings: Settings): void {
    const endpoints = this.#endpointsFor(settings);
    replaceFile(
      join(this.path, CANDIDATE),
      configurationOf(settings, (service) => own(endpoints, service) ?? []),
    );
  }

  /** With the present endpoints, or the last known ones while the store has yet to be read. */
  writeConfiguration(settings: Settings, { always = false } = {}): void {
    const endpoints = this.#endpointsFor(settings);
    const inputs = JSON.stringify([settings, endpoints]);
    if (inputs === this.#written && !always) return;
    replaceFile(join(this.path, LAST_KNOWN), JSON.stringify(endpoints));
    replaceFile(
      join(this.path, CONFIGURATION),
      configurationOf(settings, (service) => own(endpoints, service) ?? []),
    );
    this.#written = inputs;
  }

  clear({ keepsEndpoints }: { keepsEndpoints: boolean }): void {
    if (keepsEndpoints) this.#remove((name) => name !== LAST_KNOWN);
    else rmSync(this.path, { recursive: true, force: true });
  }

  #remove(isUnwanted: (name: string) => boolean): void {
    for (const name of existsSync(this.path) ? readdirSync(this.path).filter(isUnwanted) : [])
      rmSync(join(this.path, name), { recursive: true, force: true });
  }

  #endpointsFor(settings: Settings): Record<string, Endpoint[]> {
    const entries = targetsOf(settings).map(({ service }) => [
      service,
      this.app.endpoints.of(service) ?? own(this.#lastKnown(), service) ?? [],
    ]);
    return Object.fromEntries(entries);
  }

  #lastKnown(): Record<string, Endpoint[]> | undefined {
    try {
      return JSON.parse(readFileSync(join(this.path, LAST_KNOWN), 'utf8'));
    } catch {
      // It has not run here since the host booted.
      return undefined;
    }
  }
}
