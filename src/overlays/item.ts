import { findKind } from '../../crds/index.js';
import { API_VERSION, ROOT_NAMESPACE } from '../../crds/meta.js';
import type { Place, SourceDocument } from '../manifest/document.js';
import { isRecord, own, sameJson } from '../util/records.js';

export type Fields = Record<string, unknown>;

/** Where the text is that set the field at a path. */
export type Blame = (path: readonly string[]) => Place;

export interface Identity {
  apiVersion: string;
  kind: string;
  name: string;
  /** Empty for a cluster-scoped kind. */
  namespace: string;
}

export function valueAt(root: unknown, path: readonly string[]): unknown {
  return path.reduce<unknown>(
    (value, key) => (typeof value === 'object' && value !== null ? own(value as Fields, key) : undefined),
    root,
  );
}

export function mappingAt(root: unknown, ...path: string[]): Fields {
  const value = valueAt(root, path);
  return isRecord(value) ? value : {};
}

/** Whether a value says enough of itself to be told from other objects. */
export function isNamed(value: unknown): value is Fields {
  const isGiven = (field: unknown): boolean => Boolean(field) && typeof field !== 'object';
  return isGiven(valueAt(value, ['kind'])) && isGiven(valueAt(value, ['metadata', 'name']));
}

/** A kind that is not Kedge's own is taken to have namespaces. */
function isNamespaced(apiVersion: string, kind: string): boolean {
  const known = apiVersion === API_VERSION ? findKind(kind) : undefined;
  return known ? known.namespaced : kind !== 'CustomResourceDefinition';
}

export function identityOf(value: Fields): Identity {
  const { name, namespace } = mappingAt(value, 'metadata');
  const [apiVersion, kind] = [String(value.apiVersion ?? ''), String(value.kind)];
  return {
    apiVersion,
    kind,
    name: String(name),
    namespace: isNamespaced(apiVersion, kind) ? String(namespace || ROOT_NAMESPACE) : '',
  };
}

export const keyOf = ({ apiVersion, kind, namespace, name }: Identity): string =>
  JSON.stringify([apiVersion, kind, namespace, name]);

export function describeIdentity({ kind, name, namespace }: Identity): string {
  return `the ${kind} ${name}${namespace ? ` in the namespace ${namespace}` : ''}`;
}

/** One object on its way through the overlays, with the changes that tell who is at fault for a field. */
export class Item {
  /** Each that it has had, oldest first. A patch may name it by an earlier one. */
  readonly identities: Identity[];
  identity: Identity;
  readonly #changes: { before: Fields; after: Fields; blame: Blame }[] = [];

  constructor(
    public value: Fields,
    private readonly origin: SourceDocument,
  ) {
    this.identity = identityOf(value);
    this.identities = [this.identity];
  }

  /** `after` must be a new value, as the old one is kept. */
  change(after: Fields, blame: Blame): void {
    this.#changes.push({ before: this.value, after, blame });
    this.value = after;
    const identity = identityOf(after);
    if (!sameJson(identity, this.identity)) this.identities.push(identity);
    this.identity = identity;
  }

  changeMetadata(fields: Fields, blame: Blame): void {
    this.change({ ...this.value, metadata: { ...mappingAt(this.value, 'metadata'), ...fields } }, blame);
  }

  placeOf(path: readonly string[]): Place {
    const { origin } = this;
    const inOrigin = origin.placeOf?.(path) ?? { file: origin.file, line: origin.lineOf(path) };
    const changed = path.length > 0 ? (this.#lastChangeOf(path) ?? this.#causeOfLack(path)) : undefined;
    return changed ? { ...changed, key: path.join('.') } : { ...inOrigin, key: origin.nameOf(path) };
  }

  toDocument(): SourceDocument {
    return { ...this.origin, value: this.value, placeOf: (path) => this.placeOf(path) };
  }

  #lastChangeOf(path: readonly string[]): Place | undefined {
    return this.#changes
      .findLast(({ before, after }) => !sameJson(valueAt(before, path), valueAt(after, path)))
      ?.blame(path);
  }

  /** A field that was never there is missed because of whoever added its section, or gave that its type. */
  #causeOfLack(path: readonly string[]): Place | undefined {
    const depth = path.findIndex((_, index) => valueAt(this.value, path.slice(0, index + 1)) === undefined);
    if (depth < 1) return undefined;
    const section = path.slice(0, depth);
    return (
      this.#lastChangeOf([...section, 'type']) ??
      this.#changes.findLast(({ before }) => valueAt(before, section) === undefined)?.blame(section)
    );
  }
}
