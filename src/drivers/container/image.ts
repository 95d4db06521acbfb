import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { expected } from '../../config/language/converters.js';
import { valueOfKey } from '../../config/language/data.js';
import type { KeywordType } from '../../config/language/keyword.js';
import { Interrupted, messageOf } from '../../errors.js';
import type { RegistryLogin } from '../../host/containers/api.js';
import type { Engine } from '../../host/containers/engine.js';
import { baseEnvironment } from '../../host/process/spawn.js';
import { isRecord, own } from '../../util/records.js';
import { formatDuration, monotonicNow, TimedOut, withDeadline } from '../../util/time.js';
import type { Resource } from '../driver.js';

const HUB = 'docker.io';
const HOST = /^[a-zA-Z\d][a-zA-Z\d.-]*(:\d+)?$/;
const COMPONENT = /^[a-z\d]([a-z\d._-]*[a-z\d])?$/;

export interface Image {
  text: string;
  registry: string;
  repository: string;
  /** Or a digest. */
  tag: string;
}

export const imageName: KeywordType<Image> = {
  name: 'image',
  parse(text) {
    const parts = text.length < 500 && /^([^@]+?)(?::(\w[\w.-]*))?(?:@(sha\d+:[\da-f]+))?$/.exec(text);
    const [, repository = '', tag = 'latest', digest] = parts || [];
    const [first = '', ...rest] = repository.split('/');
    const hasHost = rest.length > 0 && HOST.test(first) && /[.:]|^localhost$/.test(first);
    if (!(hasHost ? rest : [first, ...rest]).every((part) => COMPONENT.test(part)))
      throw expected('an image such as busybox:1.36 or registry.example/team/app:2', text);
    return { text, registry: hasHost ? first : HUB, repository, tag: digest ?? tag };
  },
};

/** A config.json names a registry by its host or by a URL, and Docker Hub in several ways. */
function registryOf(key: string): string {
  const [host = ''] = key.replace(/^https?:\/\//, '').split('/');
  return host.replace(/^(index|registry-1)\.docker\.io$/, HUB);
}

/** The errors quote nothing of the text, which is secret. */
export function loginFor(registry: string, configJson: string, origin: string): RegistryLogin | undefined {
  let config: unknown;
  try {
    config = JSON.parse(configJson);
  } catch {
    throw new Error(`${origin} is not JSON; use the file that \`docker login\` writes`);
  }
  const auths = isRecord(config) && isRecord(config.auths) ? config.auths : {};
  const [serveraddress, entry] =
    Object.entries(auths).find(([key]) => registryOf(key) === registryOf(registry)) ?? [];
  if (serveraddress === undefined || !isRecord(entry)) return undefined;
  const field = (name: string): string | undefined => String(own(entry, name) ?? '') || undefined;
  const pair = /^([^:]*):(.*)$/s.exec(Buffer.from(field('auth') ?? '', 'base64').toString());
  const [, username = field('username'), password = field('password')] = pair ?? [];
  const identitytoken = field('identitytoken');
  return username || identitytoken ? { serveraddress, username, password, identitytoken } : undefined;
}

export interface ImageValues {
  image: Image;
  image_pull_policy: 'once' | 'always';
  pull_timeout: number;
  registry_creds: string | undefined;
}

type ImageUser = Pick<Resource, 'data' | 'log' | 'signal'> & { values: ImageValues };

function loginOf({ values: { image, registry_creds }, data }: ImageUser): RegistryLogin | undefined {
  if (!registry_creds) {
    const file = join(baseEnvironment().DOCKER_CONFIG || join(homedir(), '.docker'), 'config.json');
    return existsSync(file) ? loginFor(image.registry, readFileSync(file, 'utf8'), file) : undefined;
  }
  const [secret, origin] = [data('sec', registry_creds), `the key config.json of sec/${registry_creds}`];
  if (!secret) throw new Error(`registry_creds: sec/${registry_creds} does not exist in this namespace`);
  const configJson = valueOfKey(secret, 'config.json');
  if (!configJson) throw new Error(`registry_creds: sec/${registry_creds} has no key config.json`);
  const login = loginFor(image.registry, configJson.toString(), origin);
  if (!login) throw new Error(`${origin} has no login for ${image.registry} under "auths"`);
  return login;
}

function remedyFor(error: unknown, hasLogin: boolean): string {
  if (error instanceof TimedOut) return '; raise pull_timeout';
  if (!/auth|denied/i.test(messageOf(error))) return '';
  return hasLogin
    ? "; check the login and the image's name"
    : '; if the image is private, set registry_creds';
}

/** Pulls the image if its policy says so. Returns its id. */
export async function obtainImage(user: ImageUser, engine: Engine): Promise<string> {
  const { values, log, signal } = user;
  const { image } = values;
  const present = await engine.imageId(image.text, signal);
  if (present && values.image_pull_policy === 'once') return present;
  const [login, startedAt] = [loginOf(user), monotonicNow()];
  log(`pulling ${image.text}`);
  try {
    await withDeadline(values.pull_timeout, signal, (limited) =>
      engine.pull({ ...image, login, report: (line) => log(`pulling ${image.text}: ${line}`) }, limited),
    );
  } catch (error) {
    if (error instanceof Interrupted) throw error;
    throw new Error(`cannot pull ${image.text}: ${messageOf(error)}${remedyFor(error, login !== undefined)}`);
  }
  const id = await engine.imageId(image.text, signal);
  if (!id) throw new Error(`the engine does not have ${image.text} after pulling it; see the engine's log`);
  log(`pulled ${image.text} in ${formatDuration(monotonicNow() - startedAt)}`);
  return id;
}
