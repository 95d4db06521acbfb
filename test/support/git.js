import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { stringify } from 'yaml';
import { currentCondition } from '../../crds/conditions.js';
import { service, succeed } from './sandbox.js';
import { until } from './until.js';

export const flag = (name, spec, metadata) => service(name, { 'fs#1': { type: 'flag' } }, spec, metadata);

/** One file for each manifest, named after it. */
export const filesOf = (...manifests) =>
  Object.fromEntries(manifests.map((manifest) => [`${manifest.metadata.name}.yaml`, manifest]));

export function gitSource(name, url, spec = {}) {
  return {
    apiVersion: 'kedge/v1',
    kind: 'GitSource',
    metadata: { name },
    spec: { url, interval: '1h', prune: true, role: 'root', ...spec },
  };
}

/** Waits for a source's phase or reason, and gives its status. */
export async function sourceReaches(box, name, wanted, kind = 'GitSource') {
  let latest;
  await until(async () => {
    latest = await box.client.get({ kind, name });
    const verdict = currentCondition(latest);
    return verdict?.phase === wanted || verdict?.reason === wanted;
  }).catch((cause) => {
    throw new Error(`${name} never reached ${wanted}: ${latest?.status?.message}`, { cause });
  });
  return latest.status;
}

/** A real repository in a sandbox. */
export class Repository {
  constructor(box, name = 'repo', format = 'sha1') {
    Object.assign(this, { box, name, path: box.path(name) });
    this.env = { ...box.env, GIT_CONFIG_GLOBAL: '/dev/null', GNUPGHOME: box.path('gnupg') };
    this.env.GIT_DEFAULT_HASH = format;
  }

  git(...args) {
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid'];
    return succeed(['git', ...identity, ...args], { cwd: this.path, env: this.env });
  }

  /** A file is text, a manifest, `{ linkTo }`, or null to remove it. Gives the commit's id. */
  async commit(files, ...gitOptions) {
    if (mkdirSync(this.path, { recursive: true })) await this.git('init', '-q', '-b', 'main');
    for (const [file, content] of Object.entries(files)) {
      const name = `${this.name}/${file}`;
      rmSync(this.box.path(name), { recursive: true, force: true });
      if (content?.linkTo) {
        mkdirSync(dirname(this.box.path(name)), { recursive: true });
        symlinkSync(content.linkTo, this.box.path(name));
      } else if (content !== null)
        this.box.write(name, typeof content === 'string' ? content : stringify(content));
    }
    await this.git('add', '-A');
    await this.git(...gitOptions, 'commit', '-q', '--allow-empty', '-m', 'change');
    return (await this.git('rev-parse', 'HEAD')).trim();
  }
}
