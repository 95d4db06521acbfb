import { basename, dirname, join, resolve } from 'node:path';
import { isRecord } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { fieldOf, readDocuments, type Setting } from './document.js';
import type { Field } from './field.js';
import type { Interpolated } from './interpolation.js';
import { loadModel, type NamedFile, variablesOf } from './model.js';
import { isFile, isFolder } from './read.js';
import { ComposeFault, type Report } from './report.js';

// Finds a project's files, its name and the services of its profiles, as Compose does.

export interface ProjectOptions {
  files: string[];
  env: NodeJS.ProcessEnv;
  envFiles?: string[];
  projectName?: string;
  profiles?: string[];
}

export interface Project {
  name: string;
  root: Field;
  /** Those that the profiles leave in. */
  services: Map<string, Field>;
}

const USUAL_NAMES = ['compose.yaml', 'compose.yml', 'docker-compose.yml', 'docker-compose.yaml'];

function overrideOf(file: string): string | undefined {
  if (!USUAL_NAMES.includes(basename(file))) return undefined;
  return ['yaml', 'yml'].map((ending) => file.replace(/ya?ml$/, `override.${ending}`)).find(isFile);
}

function filesOf([first = '.', ...rest]: string[], report: Report): [NamedFile, ...NamedFile[]] {
  const main = isFolder(first) ? USUAL_NAMES.map((name) => join(first, name)).find(isFile) : first;
  if (!main) throw new ComposeFault({ file: first }, `this folder has none of ${USUAL_NAMES.join(', ')}`);
  const override = overrideOf(main);
  const isLeftOut = override && main === first && rest.length === 0;
  if (isLeftOut) report.warn({ file: override }, 'this file is not read; name it too, or name the folder');
  const more = override && main !== first ? [override, ...rest] : rest;
  return [{ file: main }, ...more.map((file) => ({ file }))];
}

/** It is read before the rest, which may use it as COMPOSE_PROJECT_NAME. */
function declaredName(files: NamedFile[], setting: Setting): string | undefined {
  return files
    .flatMap(({ file }) => readDocuments(file))
    .map((document) => {
      const name = isRecord(document.value) ? document.value.name : undefined;
      return name ? fieldOf(document, setting, name, ['name']).text() : undefined;
    })
    .findLast(Boolean);
}

function activeServices(root: Field, active: string[], report: Report): Map<string, Field> {
  const all = root.get('services')?.mapping();
  if (!all?.size) {
    const hint = [...root.mapping().keys()].find(
      (key) => key !== 'services' && didYouMean(key, ['services']),
    );
    throw root.fault(
      `there are no services${hint ? `; "${hint}" should be "services"` : '; a Compose file lists them under "services"'}`,
    );
  }
  const services = [...all].filter(([, service]) => {
    const profiles = service.get('profiles')?.texts() ?? [];
    if (profiles.length === 0 || active.some((one) => one === '*' || profiles.includes(one))) return true;
    report.warn(service.place, `left out; --profile ${profiles[0]} imports it`);
    service.dismiss();
    return false;
  });
  if (services.length === 0)
    throw root.need('services').fault('every service has a profile; choose one with --profile');
  return new Map(services);
}

const plain = (text: string): Interpolated => ({ text, uses: [] });

export function loadProject(options: ProjectOptions, report: Report): Project {
  const files = filesOf(options.files, report);
  const folder = dirname(files[0].file);
  const shell = new Map(
    Object.entries(options.env).flatMap(([name, text]) =>
      text === undefined ? [] : [[name, plain(text)] as const],
    ),
  );
  const variables = new Map(
    variablesOf(
      folder,
      options.envFiles?.map((file) => ({ file })),
      shell,
      report,
    ),
  );
  const setting = { folder, variables, report };
  const given =
    options.projectName ||
    variables.get('COMPOSE_PROJECT_NAME')?.text ||
    declaredName(files, setting) ||
    basename(resolve(folder));
  // Exactly as Compose does it, since the names of the volumes depend on it.
  const name = given
    .toLowerCase()
    .replace(/[^a-z\d_-]/g, '')
    .replace(/^[_-]+/, '');
  if (!name) throw new ComposeFault(files[0], 'the project has no usable name; give one with --project-name');
  variables.set('COMPOSE_PROJECT_NAME', plain(name));
  if (options.files.length === 0 && variables.has('COMPOSE_FILE'))
    report.warn(files[0], 'COMPOSE_FILE is not read; name its files on the command line');
  const root = loadModel(files, setting);
  for (const key of ['name', 'version']) root.get(key)?.dismiss();
  const profiles =
    options.profiles ??
    variables
      .get('COMPOSE_PROFILES')
      ?.text.split(',')
      .map((one) => one.trim()) ??
    [];
  return { name, root, services: activeServices(root, profiles, report) };
}
