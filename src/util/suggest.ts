import { closest, distance } from 'fastest-levenshtein';

/** `; did you mean "start"?` if a candidate is near enough to the word, else nothing. */
export function didYouMean(word: string, candidates: Iterable<string>): string {
  const all = [...candidates];
  if (all.length === 0 || word.length > 100) return '';
  const nearest = closest(word, all);
  const isNear = distance(word.toLowerCase(), nearest.toLowerCase()) <= Math.max(2, word.length / 3);
  return isNear ? `; did you mean "${nearest}"?` : '';
}
