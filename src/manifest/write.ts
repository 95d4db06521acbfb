import { Scalar, stringify } from 'yaml';
import type { Manifest } from '../../crds/meta.js';
import { iniBanner, writeIni } from './ini-object.js';

/** The library's block scalars lose blanks at the edges of lines, so such text is double-quoted. */
function quoteFragileText(_key: unknown, value: unknown): unknown {
  if (typeof value !== 'string' || !value.includes('\n') || !/^\s|[^\S\n](\n|$)/.test(value)) return value;
  return Object.assign(new Scalar(value), { type: Scalar.QUOTE_DOUBLE });
}

export function toYaml(value: unknown): string {
  // Quoting what YAML 1.1 would misread, such as `no` and `0640`, keeps the output safe for other tools.
  const options = {
    lineWidth: 0,
    aliasDuplicateObjects: false,
    doubleQuotedAsJSON: true,
    compat: 'yaml-1.1',
  };
  return stringify(value, quoteFragileText, options);
}

export function writeYamlDocuments(manifests: readonly Manifest[]): string {
  return manifests.map(toYaml).join('---\n');
}

/** INI has no list form, so several objects are printed under the names of their files. */
export function writeIniDocuments(manifests: readonly Manifest[]): string {
  return manifests
    .map((manifest) => (manifests.length > 1 ? iniBanner(manifest) : '') + writeIni(manifest))
    .join('\n');
}
