import { findKind, KINDS } from '../../../crds/index.js';
import { type KedgeObject, ROOT_NAMESPACE } from '../../../crds/meta.js';
import type { KedgeClient } from '../../client/client.js';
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

  kinds(): string[] {
    return KINDS.flatMap(({ name, short }) => [name.toLowerCase(), short]);
  }

  contexts(): string[] {
    return [LOCAL_CONTEXT, ...new ContextFile(contextsPath(this.cli.env)).entries.keys()];
  }

  async of(kindWord: string): Promise<string[]> {
    const kind = findKind(kindWord);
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
