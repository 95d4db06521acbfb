import { type KedgeObject, ROOT_NAMESPACE } from '../../crds/meta.js';
import { formatPath, pathOf } from '../config/language/object-path.js';
import { messageOf } from '../errors.js';
import { Reported } from './context.js';
import { sessionNamespace } from './options.js';
import { tell } from './output/terminal.js';

// Working on several objects, and naming each in what is said of it.

/** While a session has a namespace, a bare name would be read back as an object of that one. */
export function nameOf(object: KedgeObject): string {
  const path = pathOf(object);
  const isAmbiguous =
    object.metadata.namespace === ROOT_NAMESPACE && (sessionNamespace() ?? ROOT_NAMESPACE) !== ROOT_NAMESPACE;
  return isAmbiguous ? `${ROOT_NAMESPACE}/${path.kind}/${path.name}` : formatPath(path);
}

/** An object that fails stops no other, and fails the command at the end. */
export class ObjectFailures {
  #count = 0;

  tell(object: KedgeObject, error: unknown): void {
    const message = messageOf(error);
    if (!(error instanceof Reported))
      tell(`error: ${message.includes(nameOf(object)) ? '' : `${nameOf(object)}: `}${message}`);
    this.#count += 1;
  }

  finish(): void {
    if (this.#count > 0) throw new Reported();
  }
}

/** Does the work for all objects at once. */
export async function forEachObject<T>(
  objects: readonly KedgeObject[],
  work: (object: KedgeObject) => Promise<T>,
): Promise<{ results: T[]; finish(): void }> {
  const failures = new ObjectFailures();
  const attempts = objects.map((object) =>
    work(object).then(
      (result) => [result],
      (error: unknown) => {
        failures.tell(object, error);
        return [];
      },
    ),
  );
  return { results: (await Promise.all(attempts)).flat(1) as T[], finish: () => failures.finish() };
}
