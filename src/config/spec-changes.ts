import { DEFAULT, type Layout, sectionsOf } from './language/sections.js';

const MOST_NAMED = 12;

/** The keywords in which two specs differ, as `set --kw` spells them. A whole section that comes or goes is one. */
export function changedKeywords(before: object, after: object, layout?: Layout): string[] {
  const [old, next] = [sectionsOf(before, layout), sectionsOf(after, layout)];
  return [...new Set([...next.keys(), ...old.keys()])].flatMap((section) => {
    const [was, is] = [old.get(section), next.get(section)];
    if (section.includes('#') && !(was && is)) return section;
    return [...new Set([...(is?.keys() ?? []), ...(was?.keys() ?? [])])]
      .filter((key) => was?.get(key) !== is?.get(key))
      .map((key) => (section === DEFAULT ? key : `${section}.${key}`));
  });
}

export function describeChanges(names: readonly string[]): string {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
  return names.slice(0, MOST_NAMED).join(', ') + more;
}
