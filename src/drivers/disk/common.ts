import { boolean, expected, shellWords, string } from '../../config/language/converters.js';
import type { KeywordType } from '../../config/language/keyword.js';
import { isWithin } from '../../host/system/mounts.js';
import type { Observation, Resource } from '../driver.js';

export const lvmName: KeywordType<string> = {
  name: 'LVM name',
  parse(text) {
    if (!/^(?!-|\.\.?$)[\w.+-]{1,127}$/.test(text))
      throw expected('a name of letters, digits and . _ + - that does not begin with a hyphen', text);
    return text;
  },
};

/** The name of a node in a folder of /dev. */
export const deviceName = (longest: number): KeywordType<string> => ({
  name: 'device name',
  parse(text) {
    if (!/^\w[\w.+-]*$/.test(text) || text.length > longest)
      throw expected(`a name of at most ${longest} letters, digits and . _ + -`, text);
    return text;
  },
});

export const onlyFalse: KeywordType<boolean> = {
  ...boolean,
  unsupported: (text) => (text && boolean.parse(text) ? text : undefined),
};

export const zoneKeyword = {
  type: { ...string, unsupported: (text: string) => text || undefined },
  inherit: 'never',
  live: true,
  text: 'A Solaris zone. Not supported.',
} as const;

/** Options for a tool, less those that would undo what Kedge relies on. A file from OpenSVC loads with them. */
export function optionsWithout(
  refused: RegExp,
): KeywordType<string[]> & { checked(words?: string[]): string[] } {
  const firstRefused = (words: string[]): string | undefined => words.find((word) => refused.test(word));
  return {
    ...shellWords,
    unsupported: (text) => firstRefused(shellWords.parse(text)),
    checked(words = []) {
      if (firstRefused(words)) throw new Error(`${firstRefused(words)} is not supported in create_options`);
      return words;
    },
  };
}

export const inMebibytes = (bytes: number): string => `${Number((bytes / 2 ** 20).toFixed(1))} MiB`;

/** Says that a lowered size is not followed. `step` is what sizes are rounded up to. */
export function shrinkNote(wanted: number | undefined, present: number, step: number): Observation['log'] {
  if (wanted === undefined || present - wanted < step) return undefined;
  const message = `size is ${inMebibytes(wanted)}, but it stays at ${inMebibytes(present)}, as Kedge never shrinks storage`;
  return [{ level: 'warn', message }];
}

/** Call before destroying what is at these paths. */
export function assertNoOtherUser(
  { rid, pathsOfOthers }: Pick<Resource, 'rid' | 'pathsOfOthers'>,
  paths: readonly string[],
): void {
  const user = pathsOfOthers().find((other) => paths.some((path) => isWithin(other.path, path)));
  if (user?.isLeftBehind)
    throw new Error(
      `${user.path} holds data that ${user.owner} has left there; move it away or remove it first, or set unprovision = false on ${rid}`,
    );
  if (user)
    throw new Error(
      `${user.path} is also used by ${user.owner}; unprovision that first, or set unprovision = false on ${rid}`,
    );
}
