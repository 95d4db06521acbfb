import { definitionKind } from '../../../crds/definition.js';
import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { type Ref, refOf } from '../../client/client.js';
import { describeObject } from '../../config/language/object-path.js';
import { hasCode, messageOf } from '../../errors.js';
import { type Cli, Reported, UsageError } from '../context.js';
import { deleteObject, warnOfUsers } from '../deletion.js';
import type { FileOptions } from '../options.js';
import { sessionNamespace } from '../options.js';
import { print, tell } from '../output/terminal.js';
import { ALL, parseTargets } from '../target-lists.js';
import { judgeDeletion, tellLeftovers, waitFor } from '../waiting.js';

interface DeleteOptions extends FileOptions {
  namespace?: string;
  wait?: boolean;
  timeout: number;
  dryRun?: boolean;
  force?: boolean;
  cascade?: boolean;
  orphan?: boolean;
  ignoreNotFound?: boolean;
}

async function refsToDelete(cli: Cli, [kind, ...names]: string[], options: DeleteOptions): Promise<Ref[]> {
  const hasFiles = options.file ?? options.kustomize;
  if (hasFiles && kind === undefined) {
    const { loadFiles } = await import('../files.js');
    const { manifests } = await loadFiles(cli, options, '; nothing was deleted');
    const namespace = sessionNamespace() ?? ROOT_NAMESPACE;
    const stray = manifests.find(({ metadata }) => metadata.namespace === ROOT_NAMESPACE);
    if (stray && namespace !== ROOT_NAMESPACE)
      throw new UsageError(
        `${describeObject(stray)} is in the root namespace, and OSVC_NAMESPACE is ${namespace}; unset it to delete that`,
      );
    return manifests.map(refOf);
  }
  if (hasFiles || kind === undefined)
    throw new UsageError('name what to delete with either KIND NAME or -f, or with -k');
  if (kind === ALL)
    throw new UsageError('delete does not take all; name the kinds, or give the files with -f');
  const targets = await parseTargets(cli, [kind, ...names], options);
  return targets.map(({ kind: { name: kindName }, namespace, name }) => {
    if (name === undefined) throw new UsageError(`the name of the ${kindName.toLowerCase()} is missing`);
    return { kind: kindName, namespace, name };
  });
}

export async function deleteObjects(cli: Cli, words: string[], options: DeleteOptions): Promise<void> {
  const refs = await refsToDelete(cli, words, options);
  const client = await cli.client();
  const deleteAll = (some: Ref[]) =>
    Promise.allSettled(some.map((ref) => deleteObject(client, ref, options)));
  // A definition is refused while it has objects.
  const results = [
    ...(await deleteAll(refs.filter(({ kind }) => kind !== definitionKind.name))),
    ...(await deleteAll(refs.filter(({ kind }) => kind === definitionKind.name))),
  ];
  const deletions = results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
  const deleted = deletions.map(({ object }) => object);
  const errors = results
    .flatMap((result) => (result.status === 'rejected' ? [result.reason as unknown] : []))
    .filter((error) => !(options.ignoreNotFound && hasCode(error, 'not-found')));
  for (const message of new Set(errors.map(messageOf))) tell(`error: ${message}`);
  warnOfUsers(deletions);

  if (options.force && !options.dryRun) for (const object of deleted) tellLeftovers(object);
  if (options.wait && !options.dryRun) await waitFor(client, deleted, judgeDeletion, options.timeout);
  print(
    deleted
      .map((object) => `${describeObject(object)} deleted${options.dryRun ? ' (dry run)' : ''}`)
      .join('\n'),
  );
  if (errors.length > 0) throw new Reported();
}
