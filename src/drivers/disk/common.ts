import { expected } from '../../config/language/converters.js';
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
