import { mkdirSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { parse, stringify } from 'ini';
import type { RemoteTarget } from '../client/endpoint.js';
import { parseAddress } from '../config/language/address.js';
import { hasCode, invalid, messageOf } from '../errors.js';
import { replaceFile } from '../host/system/files.js';
import { decodeText } from '../manifest/text.js';
import { isRecord } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';

/** The daemon of this host, through its socket. */
export const LOCAL_CONTEXT = 'local';

/** `ca`, `certificate` and `key` are paths, so a renewed file takes effect at once. */
export type ContextEntry = Partial<Record<(typeof KEYS)[number], string>>;
const KEYS = ['server', 'ca', 'token', 'certificate', 'key'] as const;

export function contextsPath(env: NodeJS.ProcessEnv): string {
  return env.KEDGE_CONFIG || join(env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'kedge/contexts.conf');
}

/** The user's INI file of remote clusters: a section for each, and `current` above them. */
export class ContextFile {
  current: string = LOCAL_CONTEXT;
  readonly entries = new Map<string, ContextEntry>();

  constructor(readonly path: string) {
    for (const [name, value] of Object.entries(parse(this.#text()))) {
      if (isRecord(value)) this.entries.set(name, this.#entryOf(name, value));
      else if (name === 'current') this.current = String(value);
      else throw invalid(`${path}: ${quoted(name)} is outside any section, where only \`current\` may be`);
    }
  }

  assertKnown(name: string): void {
    if (name === LOCAL_CONTEXT || this.entries.has(name)) return;
    const hint = didYouMean(name, [LOCAL_CONTEXT, ...this.entries.keys()]);
    throw invalid(`${this.path} has no context ${quoted(name)}${hint || '; see `kedge context list`'}`);
  }

  /** Gives nothing for the local daemon. */
  target(name = this.current): RemoteTarget | undefined {
    this.assertKnown(name);
    const entry = this.entries.get(name);
    if (!entry) return undefined;
    const fault = (message: string): Error => invalid(`${this.path}: [${name}] ${message}`);
    const pem = (key: 'ca' | 'certificate' | 'key'): string | undefined => {
      let text: string | undefined;
      try {
        text = entry[key] && decodeText(readFileSync(resolve(dirname(this.path), entry[key])));
      } catch (error) {
        throw fault(`${key}: ${messageOf(error)}`);
      }
      if (text !== undefined && !text.includes('-----BEGIN '))
        throw fault(`${key}: ${entry[key]} is not in PEM`);
      return text;
    };
    const { server, token } = entry;
    const [ca, certificate, key] = [pem('ca'), pem('certificate'), pem('key')];
    if (!server || !ca) throw fault('needs both server and ca');
    if (!parseAddress(server)) throw fault('server must be HOST or HOST:PORT');
    if (token !== undefined && !/^[\w-]+$/.test(token))
      throw fault('token is not one that `kedge token create` printed');
    if (!certificate !== !key || !token === !key)
      throw fault('needs either a token, or a certificate and its key');
    return { server, ca, token, certificate, key };
  }

  save(): void {
    mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
    const text = stringify(
      { current: this.current, ...Object.fromEntries(this.entries) },
      { whitespace: true },
    );
    replaceFile(this.path, text, 0o600);
  }

  #text(): string {
    try {
      return decodeText(readFileSync(this.path));
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR')) return '';
      throw invalid(`cannot read the contexts: ${messageOf(error)}`);
    }
  }

  #entryOf(name: string, section: Record<string, unknown>): ContextEntry {
    const unknown = Object.keys(section).find((key) => !KEYS.some((known) => known === key));
    if (unknown !== undefined)
      throw invalid(
        `${this.path}: [${name}] has the unknown key ${quoted(unknown)}${didYouMean(unknown, KEYS)}`,
      );
    if (name === LOCAL_CONTEXT)
      throw invalid(`${this.path}: the name ${LOCAL_CONTEXT} is kept for this host's daemon`);
    return Object.fromEntries(Object.entries(section).map(([key, value]) => [key, String(value)]));
  }
}
