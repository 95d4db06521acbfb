import { dirname, join, resolve } from 'node:path';
import { LIMITS } from '../limits.js';
import type { Place } from '../manifest/document.js';
import { didYouMean } from '../util/suggest.js';
import { fieldOf, readDocuments, type Setting } from './document.js';
import { evaluateDotenv, parseDotenv } from './dotenv.js';
import type { Field } from './field.js';
import type { Variables } from './interpolation.js';
import { merged, normalized } from './merge.js';
import { isFile, readText } from './read.js';
import type { Report } from './report.js';

// Joins Compose files into one model, following `extends` and `include`.

export interface NamedFile {
  file: string;
  namedAt?: Place;
}

const SECTIONS = ['services', 'networks', 'volumes', 'secrets', 'configs'];
/** Files that include each other twice over would otherwise take for ever. */
const MOST_INCLUDES = 1000;

const namedBy = (field: Field): NamedFile => ({ file: field.path(), namedAt: field.place });

/** Those of `outer` win over those of the files, which default to the folder's `.env`. */
export function variablesOf(
  folder: string,
  files: NamedFile[] | undefined,
  outer: Variables,
  report: Report,
): Variables {
  const usual = join(folder, '.env');
  const chosen: NamedFile[] = files ?? (isFile(usual) ? [{ file: usual }] : []);
  const assignments = chosen.flatMap(({ file, namedAt }) => parseDotenv(readText(file, namedAt), file));
  return new Map([...evaluateDotenv(assignments, outer, report), ...outer]);
}

/** `trail` has the services that are being extended, each as FILE#NAME. */
function extended(service: Field, root: Field, setting: Setting, trail: string[]): Field {
  const own = normalized(service);
  const link = own.get('extends');
  if (!link) return own;
  const name = link.isMapping ? link.need('service') : link;
  const path = link.isMapping ? link.get('file') : undefined;
  const file = path?.path() ?? root.place.file;
  const id = `${resolve(file)}#${name.text()}`;
  if (trail.includes(id)) throw link.fault(`${name.text()} ends up extending itself`);
  if (trail.length > LIMITS.nestingDepth)
    throw link.fault(`extends nests deeper than the limit of ${LIMITS.nestingDepth}`);
  const there = path ? { ...setting, folder: dirname(file) } : setting;
  const [document] = path ? readDocuments(file, path.place) : [];
  const home = document ? fieldOf(document, there) : root;
  const services = home.get('services')?.mapping() ?? new Map<string, Field>();
  const base = services.get(name.text());
  if (!base)
    throw name.fault(`${file} has no service ${name.text()}${didYouMean(name.text(), services.keys())}`);
  own.mapping().delete('extends');
  return merged(extended(base, home, there, [...trail, id]), own);
}

function withServicesExtended(root: Field, setting: Setting): Field {
  const services = root.get('services');
  if (!services) return root;
  const all = [...services.mapping()].map(([name, service]): [string, Field] => [
    name,
    extended(service, root, setting, []),
  ]);
  return root.with(new Map([...root.mapping(), ['services', services.with(new Map(all))]]));
}

interface Includes {
  trail: string[];
  /** Two files may include the same third, which then counts once. */
  seen: Set<string>;
}

function included(
  entry: Field,
  { variables, report }: Setting,
  { trail, seen }: Includes,
): Field | undefined {
  const option = (key: string): Field | undefined => (entry.isMapping ? entry.get(key) : undefined);
  const [first, ...rest] = (entry.isMapping ? entry.need('path') : entry).items().map(namedBy);
  if (!first) throw entry.fault('path is empty');
  const folder = option('project_directory')?.path() ?? dirname(first.file);
  const envFiles = option('env_file')?.items().map(namedBy);
  if (trail.includes(resolve(first.file))) throw entry.fault(`${first.file} ends up including itself`);
  const id = JSON.stringify(
    [folder, ...[first, ...rest, ...(envFiles ?? [])].map(({ file }) => file)].map((path) => resolve(path)),
  );
  if (seen.has(id)) return undefined;
  if (seen.add(id).size > MOST_INCLUDES)
    throw entry.fault(`more includes than the limit of ${MOST_INCLUDES}`);
  const setting = { folder, report, variables: variablesOf(folder, envFiles, variables, report) };
  return loadModel([first, ...rest], setting, { trail, seen });
}

function adopt(model: Field, other: Field): void {
  for (const [key, section] of other.mapping()) {
    if (!SECTIONS.includes(key)) {
      // The rest is kept only to be reported.
      if (!model.mapping().has(key) && key !== 'name') model.mapping().set(key, section);
      continue;
    }
    const own = model.get(key) ?? section.with(new Map());
    model.mapping().set(key, own);
    for (const [name, field] of section.mapping()) {
      const rival = own.mapping().get(name);
      if (rival && rival.children.length + field.children.length > 0)
        throw field.fault(
          `${rival.place.file}:${rival.place.line} declares this too; include does not merge`,
        );
      own.mapping().set(name, field);
    }
  }
}

export function loadModel(
  files: [NamedFile, ...NamedFile[]],
  setting: Setting,
  includes: Includes = { trail: [], seen: new Set() },
): Field {
  const model = files
    .flatMap(({ file, namedAt }) => readDocuments(file, namedAt))
    .map((document) => withServicesExtended(fieldOf(document, setting), setting))
    .reduce((base, over) => merged(base, over));
  const trail = [...includes.trail, resolve(files[0].file)];
  for (const entry of model.get('include')?.items() ?? []) {
    const other = included(entry, setting, { ...includes, trail });
    if (other) adopt(model, other);
  }
  return model;
}
