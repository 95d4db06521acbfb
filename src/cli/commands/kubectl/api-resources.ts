import { BUILT_IN } from '../../../../crds/index.js';
import { apiVersionOf, type Kind } from '../../../../crds/kind.js';
import { spellingsOf } from '../../../../crds/registry.js';
import { kindsAt } from '../../../client/kinds.js';
import { hasCode, messageOf } from '../../../errors.js';
import { compareText } from '../../../util/text.js';
import type { Cli } from '../../context.js';
import { formatTable } from '../../output/table.js';
import { print, tell } from '../../output/terminal.js';

interface Options {
  namespaced?: string;
  apiGroup?: string;
  verbs?: string;
  sortBy?: 'name' | 'kind';
  headers: boolean;
  output: 'table' | 'wide' | 'name';
}

const HEADER = ['NAME', 'SHORTNAMES', 'APIVERSION', 'NAMESPACED', 'KIND', 'VERBS'];

function resourceOf(kind: Kind) {
  const [singular, name = ''] = spellingsOf(kind);
  return {
    name,
    shortNames: kind.definition?.names.shortNames ?? (kind.short === singular ? [] : [kind.short]),
    apiVersion: apiVersionOf(kind),
    namespaced: String(kind.namespaced),
    kind: kind.name,
    verbs: ['get', 'list', 'watch', ...(kind.declarable ? ['create', 'update', 'patch', 'delete'] : [])],
  };
}

export async function apiResources(cli: Cli, options: Options): Promise<void> {
  const { namespaced, apiGroup, sortBy, output } = options;
  const kinds = await kindsAt(await cli.client()).catch((error: unknown) => {
    if (!hasCode(error, 'unavailable')) throw error;
    tell(`warning: these are only the built-in kinds: ${messageOf(error)}`);
    return BUILT_IN;
  });
  const resources = kinds.all
    .map(resourceOf)
    .filter((one) => namespaced === undefined || one.namespaced === namespaced)
    .filter((one) => apiGroup === undefined || one.apiVersion.startsWith(`${apiGroup}/`))
    .filter((one) => options.verbs?.split(',').every((verb) => one.verbs.includes(verb)) ?? true);
  if (sortBy) resources.sort((a, b) => compareText(a[sortBy], b[sortBy]));
  if (output === 'name') return print(resources.map(({ name }) => name).join('\n'));
  const rows = resources.map((one) => [
    one.name,
    one.shortNames.join(','),
    one.apiVersion,
    one.namespaced,
    one.kind,
    one.verbs.join(','),
  ]);
  print(
    formatTable(
      (options.headers ? [HEADER, ...rows] : rows).map((row) =>
        row.slice(0, output === 'wide' ? undefined : -1),
      ),
    ),
  );
}
