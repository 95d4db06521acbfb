import { REDACTED } from '../../../crds/data.js';
import { API_VERSION, type Manifest } from '../../../crds/meta.js';
import { withKey } from '../../config/language/data.js';
import type { Place, SourceDocument } from '../../manifest/document.js';
import { didYouMean } from '../../util/suggest.js';
import type { Field } from '../field.js';
import type { Project } from '../project.js';
import type { Report } from '../report.js';

export interface ConvertOptions {
  engine: 'docker' | 'podman';
  namespace?: string;
  /** Named volumes become Volumes of this pool, and not the engine's. */
  pool?: string;
  redact?: boolean;
  inlineSecrets?: boolean;
}

/** Kedge's names have no capitals and no underscores. */
export const objectName = (name: string): string =>
  name
    .toLowerCase()
    .replace(/[^a-z\d.-]+/g, '-')
    .replace(/^[.-]+|[.-]+$/g, '');

/** What the services of a project share while they are converted, and the manifests made so far. */
export class Stack {
  readonly documents: SourceDocument[] = [];
  /** The variables from which a credential is known to come. */
  readonly secretVariables = new Set<string>();
  /** The credentials that went to Secrets, each with the name of its variable or file. */
  readonly secretValues = new Map<string, string>();
  /** The variables and configs that did not go to a Secret. */
  readonly plainValues: { field: Field; text: string }[] = [];
  readonly #owners = new Map<string, Field>();

  constructor(
    readonly project: Project,
    readonly options: ConvertOptions,
    readonly report: Report,
  ) {}

  get namespace(): string {
    return this.options.namespace ?? objectName(this.project.name);
  }

  warn(field: Field, message: string): void {
    this.report.warn(field.place, message);
  }

  /** An entry of a top-level section, such as `volumes`, that a service names at `user`. */
  declared(section: string, name: string, user: Field): Field {
    const entries = this.project.root.get(section)?.mapping() ?? new Map<string, Field>();
    const found = entries.get(name);
    if (!found)
      throw user.fault(`${name} is not declared under "${section}"${didYouMean(name, entries.keys())}`);
    found.isRead = true;
    return found;
  }

  /** What the engine calls a volume or a network of the project. */
  engineName(name: string, declaration: Field | undefined): { name: string; isExternal: boolean } {
    const external = declaration?.get('external');
    const isExternal = external !== undefined && (external.isMapping || external.boolean());
    const given = (external?.isMapping ? external.get('name') : undefined) ?? declaration?.get('name');
    if (given && !/^[a-z\d][\w.-]*$/i.test(given.text()))
      throw given.fault('expected a name of letters, digits and any of _ . -');
    return { isExternal, name: given?.text() ?? (isExternal ? name : `${this.project.name}_${name}`) };
  }

  /** Compose's own, so that Kedge refuses to start beside a container of Compose's that has the same volumes. */
  containerName(service: string, replica = 1): string {
    return (
      this.project.services.get(service)?.get('container_name')?.text() ??
      `${this.project.name}-${service}-${replica}`
    );
  }

  /** Takes an object's name for `owner`, and says whether this is the first time. */
  claim(kind: string, name: string, owner: Field): boolean {
    const rival = this.#owners.get(`${kind}/${name}`);
    if (rival && rival !== owner)
      throw owner.fault(`this and ${rival.place.key} would both be the ${kind} ${name}; rename one`);
    this.#owners.set(`${kind}/${name}`, owner);
    return !rival;
  }

  add(
    { kind, name, spec }: { kind: string; name: string; spec: Manifest['spec'] },
    placeOf: (path: readonly string[]) => Place,
  ): void {
    const value = { apiVersion: API_VERSION, kind, metadata: { name, namespace: this.namespace }, spec };
    const { file, line = 0 } = placeOf([]);
    this.documents.push({
      file,
      value,
      lenient: false,
      lineOf: () => line,
      nameOf: (path) => path.join('.'),
      placeOf,
    });
  }

  addData(kind: 'Secret' | 'Config', name: string, values: ReadonlyMap<string, Buffer>, source: Field): void {
    const spec =
      kind === 'Secret' && this.options.redact
        ? { data: Object.fromEntries([...values.keys()].map((key) => [key, REDACTED])) }
        : [...values].reduce((data, [key, value]) => withKey(data, key, value), {});
    this.add({ kind, name, spec }, () => source.place);
  }
}
