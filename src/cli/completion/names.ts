import { BUILT_IN, findKind } from '../../../crds/index.js';
import type { Kind } from '../../../crds/kind.js';
import { type KedgeObject, ROOT_NAMESPACE } from '../../../crds/meta.js';
import type { KindRegistry } from '../../../crds/registry.js';
import type { KedgeClient } from '../../client/client.js';
import { kindsAt } from '../../client/kinds.js';
import { formatPath, pathOf } from '../../config/language/object-path.js';
import { topicsOf } from '../../config/topics.js';
import type { Cli } from '../context.js';
import { ContextFile, contextsPath, LOCAL_CONTEXT } from '../remote-contexts.js';

/** Someone is waiting at a prompt, and a daemon that is away must not hang it. */
const CALL = { timeoutMs: 3000 };

/** The names that the grammar does not know. What cannot be asked has none. */
export class Names {
  constructor(
    private readonly cli: Cli,
    private readonly namespace = ROOT_NAMESPACE,
  ) {}

  async kinds(): Promise<string[]> {
    return (await this.#kinds()).all.flatMap(({ name, short, definition }) => [
      name.toLowerCase(),
      short,
      ...(definition?.names.shortNames ?? []),
    ]);
  }

  contexts(): string[] {
    return [LOCAL_CONTEXT, ...new ContextFile(contextsPath(this.cli.env)).entries.keys()];
  }

  async of(kindWord: string): Promise<string[]> {
    const kind = await this.#kind(kindWord);
    if (!kind) return [];
    const filter = { kind: kind.name, namespace: kind.namespaced ? this.namespace : undefined };
    return (await this.#ask((client) => client.list(filter, CALL))).map(({ metadata }) => metadata.name);
  }

  async paths(): Promise<string[]> {
    return (await this.#selected('**')).map((object) => formatPath(pathOf(object)));
  }

  async namespaces(): Promise<string[]> {
    return (await this.#selected('**')).flatMap(({ metadata }) => metadata.namespace ?? []);
  }

  async resources(selector: string): Promise<string[]> {
    return (await this.#selected(selector)).flatMap(({ spec }) =>
      Object.keys((spec as { resources?: object }).resources ?? {}),
    );
  }

  /** Keywords are offered once their driver has been typed, as there are thousands. */
  async topics(typed: string): Promise<string[]> {
    return topicsOf(await this.cli.loadCatalog()).flatMap(({ name, keywords }) =>
      typed.startsWith(`${name}.`) ? Object.keys(keywords).map((keyword) => `${name}.${keyword}`) : name,
    );
  }

  /** The fields below what has been typed of `KIND.field.field`. */
  async fields(typed: string): Promise<string[]> {
    const [head = '', ...path] = typed.split('.').slice(0, -1);
    if (head === '') return this.kinds();
    const kind = await this.#kind(head);
    if (!kind) return [];
    const { fieldAt, fieldsOf, schemaOf } = await import('../kind-fields.js');
    const parent = path.reduce<ReturnType<typeof fieldAt>>(
      (schema, name) => schema && fieldAt(schema, name),
      schemaOf(kind, await this.cli.loadCatalog()),
    );
    return fieldsOf(parent ?? {}).map(({ name }) => [head, ...path, name].join('.'));
  }

  #kinds(): Promise<KindRegistry> {
    return this.cli
      .client()
      .then((client) => kindsAt(client, CALL))
      .catch(() => BUILT_IN);
  }

  async #kind(word: string): Promise<Kind | undefined> {
    return findKind(word) ?? (await this.#kinds()).find(word);
  }

  #selected(selector: string): Promise<KedgeObject[]> {
    return this.#ask((client) => client.select({ selectors: [selector], namespace: this.namespace }, CALL));
  }

  #ask(question: (client: KedgeClient) => Promise<KedgeObject[]>): Promise<KedgeObject[]> {
    return this.cli
      .client()
      .then(question)
      .catch(() => []);
  }
}
