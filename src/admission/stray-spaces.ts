/** A warning about a value that is valid, and that a stray space has made into something else. */
export function straySpaceIn(text: string, isKeyword: (word: string) => boolean): string | undefined {
  const [spaced, name] = /\{(?= |env\.\w+ ) ?(env\.\w+) ?\}/.exec(text) ?? [];
  if (spaced) return `${spaced} is left as it is: a reference has no spaces, as in {${name}}`;
  const swallowed = [...text.matchAll(/\n[ \t]{1,80}(\w+)(?:@\S{1,200})? +=\s/g)].find(([, word = '']) =>
    isKeyword(word),
  );
  return (
    swallowed &&
    `the line that sets ${swallowed[1]} is part of this value, as it is indented deeper; if it is a keyword, line it up with the others`
  );
}
