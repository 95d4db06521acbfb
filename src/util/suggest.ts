import { closest, distance } from 'fastest-levenshtein';

// The candidates may be the user's own keys, and a hint is not worth a long search.
const LONGEST_WORD = 100;
const MOST_CANDIDATES = 5000;

/** `; did you mean "start"?` if a candidate is near enough to the word, else nothing. */
export function didYouMean(word: string, candidates: Iterable<string>): string {
  const all: string[] = [];
  for (const candidate of candidates)
    if (candidate.length <= 2 * LONGEST_WORD && all.push(candidate) > MOST_CANDIDATES) return '';
  if (all.length === 0 || word.length > LONGEST_WORD) return '';
  const [wanted, folded] = [word.toLowerCase(), all.map((candidate) => candidate.toLowerCase())];
  const nearest = closest(wanted, folded);
  const isNear = distance(wanted, nearest) <= Math.max(2, word.length / 3);
  return isNear ? `; did you mean "${all[folded.indexOf(nearest)]}"?` : '';
}

/** How far a word is from the nearest of a few candidates. */
export const typosIn = (word: string, candidates: string[]): number =>
  distance(word, closest(word, candidates));
