import { expected, list, tristate } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { optionsWithout, zoneKeyword } from '../disk/common.js';

const poolName: KeywordType<string> = {
  name: 'pool name',
  parse(text) {
    if (!/^[a-z][\w.:-]*$/i.test(text))
      throw expected('a name of letters, digits and . _ : - that begins with a letter', text);
    return text;
  },
};

export const poolOptions = optionsWithout(/^(-d*[fmnRt]|(-[oO])?(cachefile|multihost|altroot|mountpoint)=)/);

export const zpoolKeywords = {
  name: {
    type: poolName,
    required: true,
    inherit: 'never',
    aliases: ['poolname'],
    example: 'tank',
    text: 'The pool.',
  },
  vdev: {
    type: list,
    inherit: 'never',
    live: true,
    example: 'mirror /dev/mapper/a /dev/mapper/b',
    text: 'The devices or files to create it on, as `zpool create` takes them. An import searches their folders.',
  },
  create_options: {
    type: poolOptions,
    inherit: 'never',
    live: true,
    example: '-O compression=on',
    text: 'More options for `zpool create`, other than `-f`, `-m`, `-n`, `-R`, `-t` and the properties that Kedge sets.',
  },
  multihost: {
    type: tristate,
    inherit: 'never',
    live: true,
    text: 'Set the property `multihost`, with which OpenZFS refuses to import a pool that another host is writing to. Unset, it is left as it is.',
  },
  zone: zoneKeyword,
} as const satisfies Keywords;
