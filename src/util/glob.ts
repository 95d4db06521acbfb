type Token = '*' | '**' | ((character: string) => boolean);

export function hasGlob(text: string): boolean {
  return /[*?[]/.test(text);
}

function classMatcher(body: string): (character: string) => boolean {
  const negated = /^[!^]/.test(body);
  const ranges = [...body.slice(negated ? 1 : 0).matchAll(/([\s\S])(?:-([\s\S]))?/g)];
  return (character) =>
    negated !== ranges.some(([, low = '', high = low]) => character >= low && character <= high);
}

function tokenize(pattern: string): Token[] {
  // Past the last `]` no class can begin, and looking for the end of one at each `[` would be quadratic.
  const end = pattern.lastIndexOf(']') + 1;
  const pieces = [
    ...pattern.slice(0, end).matchAll(/\*+|\[([^\]]+)\]|[\s\S]/gu),
    ...pattern.slice(end).matchAll(/\*+|[\s\S]/gu),
  ];
  return pieces.map(([piece, body]): Token => {
    if (piece.startsWith('*')) return piece === '*' ? '*' : '**';
    if (body !== undefined) return classMatcher(body);
    return piece === '?' ? (character) => character !== '/' : (character) => character === piece;
  });
}

/**
 * Matches `*`, `?` and `[a-z]` within one path segment, and `**` across segments. It tracks the set
 * of positions reached instead of backtracking as a RegExp would, so no pattern can make it slow.
 */
export function globMatcher(pattern: string): (text: string) => boolean {
  if (!hasGlob(pattern)) return (text) => text === pattern;
  const tokens = tokenize(pattern);
  return (text) => {
    const characters = [...text];
    let reached = [true, ...characters.map(() => false)];
    for (const token of tokens) {
      const next = [typeof token === 'string' && reached[0] === true];
      characters.forEach((character, at) => {
        const extendsStar = next[at] === true && (token === '**' || character !== '/');
        next.push(
          typeof token === 'string'
            ? reached[at + 1] || extendsStar
            : reached[at] === true && token(character),
        );
      });
      if (!next.includes(true)) return false;
      reached = next;
    }
    return reached.at(-1) === true;
  };
}
