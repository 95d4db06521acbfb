import { existsSync, statSync } from 'node:fs';
import { posix } from 'node:path';
import { holdsCredential, isSecretName } from '../credentials.js';
import type { Field } from '../field.js';
import { readBytes } from '../read.js';
import type { Draft } from './draft.js';
import { objectName, type Stack } from './stack.js';

// Compose's `secrets` and `configs`: a Secret or a Config, installed in a folder and mounted from there.

const SECTIONS = {
  secrets: { kind: 'Secret', short: 'sec', folder: '/run/secrets' },
  configs: { kind: 'Config', short: 'cfg', folder: '/' },
} as const;
const KEY = 'content';
const RID = 'fs#files';

type Section = keyof typeof SECTIONS;

/** The content, or why there is none. */
function contentOf(declaration: Field, stack: Stack): Buffer | string {
  const [file, variable, content] = ['file', 'environment', 'content'].map((key) => declaration.get(key));
  if (content) return Buffer.from(content.privateText());
  if (file)
    return existsSync(file.path()) ? readBytes(file.path(), file.place) : `there is no file ${file.path()}`;
  if (!variable) throw declaration.fault('expected one of file, environment, content and external');
  const value = variable.origin.variables.get(variable.text());
  stack.secretVariables.add(variable.text());
  return value ? Buffer.from(value.text) : `the variable ${variable.text()} is not set`;
}

/** A config with a credential put into it belongs in a Secret. */
function isConfidential(declaration: Field, text: string): boolean {
  const uses = declaration.get('content')?.origin.uses ?? [];
  return (
    holdsCredential(text) ||
    declaration.get('environment') !== undefined ||
    uses.some(({ name, value }) => value || isSecretName(name))
  );
}

/** Adds the object at its first use, and gives its path. */
function objectFor(section: Section, source: Field, stack: Stack): string {
  const declaration = stack.declared(section, source.text(), source);
  const known = stack.engineName(source.text(), declaration);
  const content = known.isExternal ? 'it is external' : contentOf(declaration, stack);
  const text = typeof content === 'string' ? '' : content.toString();
  const { kind, short } = SECTIONS[isConfidential(declaration, text) ? 'secrets' : section];
  const name = objectName(known.isExternal ? known.name : source.text());
  if (stack.claim(kind, name, declaration)) {
    if (kind === 'Secret') stack.secretValues.set(text.trim(), source.text());
    else stack.plainValues.push({ field: declaration, text });
    const path = `${stack.namespace}/${short}/${name}`;
    const remedy = `kedge ${path} create && kedge ${path} add --key ${KEY} --from FILE`;
    if (typeof content === 'string')
      stack.warn(declaration, `${content}, so make the ${kind} yourself: \`${remedy}\``);
    else stack.addData(kind, name, new Map([[KEY, content]]), declaration);
  }
  return `${short}/${name}`;
}

/** YAML has two spellings of an octal number, and a bare one is decimal. */
function statedMode(field: Field): number {
  const text = field.text();
  const mode = /^0o?[0-7]+$/.test(text) ? Number.parseInt(text.replace('o', ''), 8) : Number(text);
  if (!Number.isInteger(mode) || mode < 0 || mode > 0o777) throw field.fault('expected a mode such as 0440');
  return mode;
}

/** Compose mounts a `file` as it is, so whoever may read a script may run it. */
function modeOf(field: Field | undefined, declaration: Field): string {
  const stated = field ? statedMode(field) & 0o555 : 0o444;
  const file = declaration.get('file')?.path();
  const isExecutable = file !== undefined && existsSync(file) && (statSync(file).mode & 0o111) !== 0;
  const mode = isExecutable ? stated | ((stated & 0o444) >> 2) : stated;
  return `0${mode.toString(8).padStart(3, '0')}`;
}

export function convertDataFiles(draft: Draft): void {
  const installs: string[] = [];
  const taken = new Set<string>();
  for (const section of ['secrets', 'configs'] as const) {
    for (const grant of draft.service.get(section)?.items() ?? []) {
      const option = (key: string): Field | undefined => (grant.isMapping ? grant.get(key) : undefined);
      const source = grant.isMapping ? grant.need('source') : grant;
      const object = objectFor(section, source, draft.stack);
      const plain = object.replace('/', '-');
      const file = taken.has(plain) ? `${plain}_${installs.length}` : plain;
      taken.add(file);
      const owner = Object.entries({ user: option('uid'), group: option('gid') }).map(([word, id]) =>
        id ? ` ${word} ${id.count()}` : '',
      );
      const mode = modeOf(option('mode'), draft.stack.declared(section, source.text(), source));
      installs.push(`/${file} from ${object} key ${KEY} mode ${mode}${owner.join('')}`);
      const target = posix.resolve(SECTIONS[section].folder, (option('target') ?? source).text());
      draft.append('volume_mounts', `${RID}/${file}:${target}:ro`, grant);
    }
  }
  if (installs.length === 0) return;
  // Any user of the container may read the files, so the folder keeps the host's users out.
  draft.storage[RID] = {
    type: 'directory',
    path: '{private_var}/files',
    perm: '0700',
    install: installs.join('\n'),
  };
  // A mounted file does not follow its replacement.
  draft.set('restart_on_change', true);
}
