import type { Order, Overview } from '../protocol.js';

/** A `#` begins a comment only at the start of a word. */
const SAFE_WORD = /^[\w/-][\w@%+=:,./#-]*$/;

/** The whole path, so that neither $OSVC_NAMESPACE nor a command of the same name changes its meaning. */
export const selectorOf = ({ namespace, kind, name }: Order['ref']): string =>
  `${namespace}/${kind === 'Volume' ? 'vol' : 'svc'}/${name}`;

/** For a shell, and for the cluster that the page shows. */
export function commandLine(overview: Overview | undefined, words: string[]): string {
  const context = overview?.context ? ['--context', overview.context] : [];
  return ['kedge', ...context, ...words]
    .map((word) => (SAFE_WORD.test(word) ? word : `'${word.split("'").join(`'\\''`)}'`))
    .join(' ');
}
