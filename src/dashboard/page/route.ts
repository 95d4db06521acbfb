export const TABS = ['services', 'sources', 'events'] as const;
export type Tab = (typeof TABS)[number];

/** What is open. It is kept in the fragment, so that Back and a reload work. */
export interface Route {
  tab: Tab;
  path?: string;
}

export function currentRoute(): Route {
  const [first, ...rest] = location.hash.slice(1).split('/');
  return { tab: TABS.find((tab) => tab === first) ?? 'services', path: rest.join('/') || undefined };
}

export const hrefOf = ({ tab, path }: Route): string => (path ? `#${tab}/${path}` : `#${tab}`);
