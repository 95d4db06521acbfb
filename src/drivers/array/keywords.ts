import { boolean, expected, oneOf, size, string } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';

function matching(pattern: RegExp, what: string): KeywordType<string> {
  return {
    name: 'text',
    parse(text) {
      if (!pattern.test(text)) throw expected(what, text);
      return text;
    },
  };
}

// These reach URLs and symcli's command language, so they can hold no quote and start no option.
const plainName = matching(/^\w[\w.-]*$/, 'a name of letters, digits, dots, hyphens and underscores');
export const groupName = matching(/^\w[\w.: -]*(\/\w[\w.: -]*)*$/, 'a name such as tank/kedge or SRP_1');

const wwn: KeywordType<string> = {
  name: 'WWN',
  parse(text) {
    const digits = /^(?:0x|naa\.|3(?=.{32}$))?([\da-f]{32}|[\da-f]{16})$/i.exec(text)?.[1];
    if (!digits) throw expected('a WWN of 16 or 32 hexadecimal digits', text);
    return digits.toLowerCase();
  },
};

const diskSize: KeywordType<number> = {
  name: size.name,
  parse(text) {
    if (size.parse(text) === 0) throw expected('a size above 0', text);
    return size.parse(text);
  },
};

const blockSize: KeywordType<number> = {
  name: size.name,
  parse(text) {
    if (![512, 1024, 2048, 4096].includes(size.parse(text))) throw expected('512, 1k, 2k or 4k', text);
    return size.parse(text);
  },
};

/** These count only when a disk is made, so a change restarts nothing. */
const atCreation = { inherit: 'never', live: true } as const;

export const arrayKeyword = {
  type: string,
  required: true,
  inherit: 'never',
  example: 'nas',
  text: 'The NAME of an `[array#NAME]` section of the Cluster or the Node.',
} as const;

export const sloKeyword = {
  ...atCreation,
  type: plainName,
  example: 'Diamond',
  text: 'Symmetrix: the service level of the storage group that a disk joins. Unset, any will do.',
} as const;

export const zvolKeywords = {
  sparse: {
    ...atCreation,
    type: boolean,
    default: 'false',
    text: 'TrueNAS: reserve no space for a new zvol.',
  },
  blocksize: {
    ...atCreation,
    type: blockSize,
    default: '512',
    text: 'TrueNAS: the logical block size of a new extent.',
  },
  compression: {
    ...atCreation,
    type: matching(/^[a-z][a-z\d-]*$/i, 'a ZFS compression such as lz4, off or inherit'),
    default: 'inherit',
    text: 'TrueNAS: the compression of a new zvol.',
  },
  dedup: {
    ...atCreation,
    type: oneOf('off', 'on', 'verify', 'inherit'),
    default: 'off',
    text: 'TrueNAS: the deduplication of a new zvol.',
  },
  insecure_tpc: {
    ...atCreation,
    type: boolean,
    default: 'false',
    text: 'TrueNAS: let third-party copies to and from a new extent bypass access control.',
  },
} as const satisfies Keywords;

export const diskKeywords = {
  array: {
    type: string,
    inherit: 'never',
    example: 'nas',
    text: `${arrayKeyword.text} Without it, the disk \`disk_id\` must be mapped to the node already, and Kedge only finds it.`,
  },
  name: {
    type: plainName,
    inherit: 'never',
    example: '{fqdn}',
    text: "The disk's name on the array. Nodes that give the same name get the same disk, so either set `shared` or put `{nodename}` in it.",
  },
  diskgroup: {
    type: groupName,
    inherit: 'never',
    example: 'tank/kedge',
    text: 'The parent dataset on TrueNAS, or the storage resource pool on Symmetrix. Needed with `name`.',
  },
  size: {
    type: diskSize,
    inherit: 'never',
    live: true,
    example: '10g',
    text: 'The least size. Raising it grows the disk while it is in use, and lowering it does nothing. Needed to create a disk.',
  },
  disk_id: {
    type: wwn,
    inherit: 'never',
    text: 'The WWN of a disk that exists. It wins over `name`, and nothing is created.',
  },
  slo: sloKeyword,
  ...zvolKeywords,
} as const satisfies Keywords;
