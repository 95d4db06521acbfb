import { compareText } from '../util/text.js';

// What a spec's `ref` can mean in a remote repository. Pure.

export type ObjectFormat = 'sha1' | 'sha256';

export const formatOf = (id: string): ObjectFormat => (id.length === 64 ? 'sha256' : 'sha1');
export const mayBeCommit = (ref: string): boolean => /^[0-9a-f]{7,64}$/.test(ref);

/** A full name, and the object that it stands for. */
export interface Ref {
  name: string;
  id: string;
}

/** The ref stands for several commits. Git would silently prefer a tag to a branch. */
export class AmbiguousRef extends Error {
  constructor(ref: string, meanings: readonly Ref[]) {
    const names = meanings.map(({ name }) => name).join(' or ');
    super(`The ref ${ref} is ambiguous, as it stands for different commits; set ref to ${names}`);
  }
}

/** Reads the output of `git ls-remote`. */
export function parseRefs(listing: string): Ref[] {
  return [...listing.matchAll(/^([0-9a-f]+)\t(.+)$/gm)].map(([, id = '', name = '']) => ({ name, id }));
}

/** The full names that Git tries for a ref, as gitrevisions(7) lists them. */
export function fullNamesOf(ref: string): string[] {
  if (ref === 'HEAD' || ref.startsWith('refs/')) return [ref];
  return [ref, `tags/${ref}`, `heads/${ref}`, `remotes/${ref}`, `remotes/${ref}/HEAD`].map(
    (name) => `refs/${name}`,
  );
}

/** The commit that all the meanings agree on. A commit's whole id has no other meaning. */
export function soleCommit(ref: string, meanings: readonly Ref[]): string | undefined {
  if (meanings.some(({ name, id }) => name === ref && id === ref)) return ref;
  if (new Set(meanings.map(({ id }) => id)).size <= 1) return meanings[0]?.id;
  const isCommit = ({ name, id }: Ref): number => Number(name === id);
  throw new AmbiguousRef(
    ref,
    [...meanings].sort((a, b) => isCommit(a) - isCommit(b) || compareText(a.name, b.name)),
  );
}
