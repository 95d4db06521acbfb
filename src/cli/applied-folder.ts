import { resolve } from 'node:path';
import { KINDS } from '../../crds/index.js';
import { type KedgeObject, UP_ANNOTATION } from '../../crds/meta.js';
import { type KedgeClient, refOf } from '../client/client.js';
import { describeObject } from '../config/object-path.js';
import { hasCode } from '../errors.js';
import type { Loaded } from '../manifest/load.js';
import { describeApplied } from './commands/apply.js';
import { submit } from './files.js';
import { print } from './output.js';

/** The objects that `kedge up` keeps in line with a folder. It deletes only those that it created. */
export class AppliedFolder {
  /** The names of the objects in the last version of the folder that was valid. */
  names = new Set<string>();
  readonly #folder: string;

  constructor(
    folder: string,
    private readonly client: KedgeClient,
  ) {
    this.#folder = resolve(folder);
  }

  async apply(loaded: Loaded): Promise<void> {
    const stored = await this.#stored();
    const foreign = new Set(stored.filter((object) => !this.#isOurs(object)).map(describeObject));
    const manifests = loaded.manifests.map((manifest) => {
      if (foreign.has(describeObject(manifest)) || !manifest.metadata.namespace) return manifest;
      const annotations = { ...manifest.metadata.annotations, [UP_ANNOTATION]: this.#folder };
      return { ...manifest, metadata: { ...manifest.metadata, annotations } };
    });
    const before = this.names;
    this.names = new Set([...before, ...manifests.map(describeObject)]);
    const applied = await submit(this.client, { ...loaded, manifests });
    print(
      applied
        .filter(({ outcome }) => outcome !== 'unchanged')
        .map(describeApplied)
        .join('\n'),
    );

    this.names = new Set(manifests.map(describeObject));
    const removed = stored.filter(
      (object) => this.#isOurs(object) && !this.names.has(describeObject(object)),
    );
    print((await this.#delete(removed)).map((object) => `${describeObject(object)} deleted`).join('\n'));
  }

  /** Begins to delete all that was created, and returns it. */
  async withdraw(): Promise<KedgeObject[]> {
    return this.#delete((await this.#stored()).filter((object) => this.#isOurs(object)));
  }

  #isOurs(object: KedgeObject): boolean {
    return object.metadata.annotations?.[UP_ANNOTATION] === this.#folder;
  }

  async #stored(): Promise<KedgeObject[]> {
    const lists = KINDS.filter(({ declarable }) => declarable).map(({ name }) =>
      this.client.list({ kind: name }),
    );
    return (await Promise.all(lists)).flat();
  }

  async #delete(objects: readonly KedgeObject[]): Promise<KedgeObject[]> {
    const deleteOne = (object: KedgeObject): Promise<KedgeObject> =>
      this.client
        .delete(refOf(object))
        .catch((error: unknown) => (hasCode(error, 'not-found') ? object : Promise.reject(error)));
    return Promise.all(objects.map(deleteOne));
  }
}
