import type { Role } from '../../../crds/replication.js';
import { type Cli, UsageError } from '../context.js';
import { type Format, Listing } from '../output/listing.js';
import { tell } from '../output/terminal.js';
import { kindsOfTarget, namesEndpoints, parseTarget } from '../targets.js';

interface GetOptions {
  namespace?: string;
  allNamespaces?: boolean;
  selector?: string;
  output: Format;
  watch?: boolean;
  role?: Role;
}

export async function get(
  cli: Cli,
  kindWord: string,
  nameWord: string | undefined,
  options: GetOptions,
): Promise<void> {
  if (namesEndpoints(kindWord)) return (await import('./endpoints.js')).getEndpoints(cli, nameWord, options);
  if (options.role) throw new UsageError('--role is for `get endpoints`');
  const { kind, name, namespace } = parseTarget(
    kindWord,
    nameWord,
    options.namespace,
    await kindsOfTarget(cli, kindWord),
  );
  const spansNamespaces = kind.namespaced && options.allNamespaces === true;
  const filter = {
    kind: kind.name,
    name,
    namespace: spansNamespaces ? '' : namespace,
    labelSelector: options.selector,
  };
  const listing = new Listing(kind, options.output, spansNamespaces);
  const client = await cli.client();
  if (options.watch) return listing.follow(client.watch(filter));
  if (name && !spansNamespaces && !options.selector)
    return listing.printOne(await client.get({ ...filter, name }));

  const objects = await client.list(filter);
  if (objects.length > 0 || options.output !== 'table') return listing.printAll(objects);
  const where = kind.namespaced && !spansNamespaces ? ` in the namespace ${namespace}; -A looks in all` : '';
  tell(`no ${kind.name.toLowerCase()}s found${where}`);
}
