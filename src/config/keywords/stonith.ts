import {
  absolutePath,
  command,
  expected,
  integer,
  listOf,
  oneOf,
  shellWords,
  string,
  timeLimit,
} from '../language/converters.js';
import type { Keywords, KeywordTexts, KeywordType, Values } from '../language/keyword.js';
import { type ObjectPath, parsePath } from '../language/object-path.js';

export const isStonithSection = (id: string): boolean => id.startsWith('stonith#');

const TYPES = ['command', 'ilo', 'agent'] as const;
export type StonithType = (typeof TYPES)[number];
/** The keyword without which each type cannot work. */
const ESSENTIALS = { command: 'command', ilo: 'target', agent: 'agent' } as const;

const word = (name: string, pattern: RegExp, what: string): KeywordType<string> => ({
  name,
  parse(text) {
    if (!pattern.test(text)) throw expected(what, text);
    return text;
  },
});

const agentOptions = listOf(
  'NAME=VALUE words',
  (text) => {
    const name = /^([\w-]+)=.*$/.exec(text)?.[1];
    if (!name) throw expected('NAME=VALUE', text);
    if (['password', 'passwd'].includes(name))
      throw new Error('a password belongs in a Secret; name that in `credentials`');
    // An action such as `status` succeeds, and powers nothing off.
    if (['action', 'option'].includes(name)) throw new Error('the action is set by the keyword `action`');
    return text;
  },
  shellWords,
);

const algorithms = listOf(
  'SSH algorithms',
  word('algorithm', /^\w[\w@.-]*$/, 'a name such as diffie-hellman-group14-sha1').parse,
  { name: 'list', parse: (text) => text.split(/[\s,]+/).filter(Boolean) },
);

const secretPath: KeywordType<ObjectPath> = {
  name: 'path of a Secret',
  parse(text) {
    const path = parsePath(text.includes('/') ? text : `sec/${text}`);
    if (path.kind !== 'sec') throw expected('the path of a Secret, such as sec/bmc', text);
    return path;
  },
};

const keywords = {
  type: {
    type: oneOf(...TYPES),
    text: 'Unset, it follows from which of `command`, `target` and `agent` is set.',
  },
  node: {
    type: string,
    text: "The node that it powers off. Unset, the section's index names it, and a number means the other one of two nodes.",
  },
  command: {
    type: command,
    aliases: ['cmd'],
    text: 'It must exit with 0 only once the node is off or reset. It gets the name in `KEDGE_STONITH_NODE`, and the credentials in `KEDGE_STONITH_USERNAME` and `KEDGE_STONITH_PASSWORD`.',
  },
  status_command: {
    type: command,
    text: 'For `node power-status`, beside `command`. It gets the same variables, and exits with 0 if the power is on and with 2 if it is off.',
  },
  agent: {
    type: word('program', /^(fence_\w+|\/\S+)$/, 'a name such as fence_ipmilan, or an absolute path'),
    example: 'fence_ipmilan',
    text: 'One of the ClusterLabs fence agents.',
  },
  options: {
    type: agentOptions,
    example: 'ip=10.0.9.1 lanplus=1',
    text: "The agent's parameters, by the names under STDIN PARAMETERS in its manual.",
  },
  target: {
    type: word('host', /^\w[\w.:-]*$/, 'a host name or an address'),
    example: 'node2-ilo',
    text: "The iLO's host. Its `username` and `key` come from the section of that name in `etc/auth.conf`, unless they are given here or in `credentials`.",
  },
  port: { type: integer(1, 65_535), text: "The iLO's SSH port." },
  algorithms: {
    type: algorithms,
    example: 'diffie-hellman-group14-sha1 ssh-rsa',
    text: "Key exchanges, key types, ciphers and MACs to allow besides ssh's own, for an old iLO.",
  },
  username: { type: string, text: 'The user on the device.' },
  key: { type: absolutePath, text: "The file of that user's private SSH key, for an iLO." },
  credentials: {
    type: secretPath,
    example: 'system/sec/bmc',
    text: 'A Secret with any of the keys `username`, `password` and `key`, the last being a private SSH key.',
  },
  action: {
    type: oneOf('reboot', 'off'),
    default: 'reboot',
    text: 'Whether an agent or an iLO lets the node boot again.',
  },
  timeout: { type: timeLimit, default: '1m', text: 'After this long, the attempt has failed.' },
  comment: { type: string, scopable: false, text: 'A note for readers.' },
} as const satisfies Keywords;

/** A service's DEFAULT has a `timeout` and the like of its own, which are not meant for its device. */
export const stonithKeywords = Object.fromEntries(
  Object.entries(keywords).map(([name, keyword]) => [name, { ...keyword, inherit: 'never' }]),
) as unknown as typeof keywords;

export type StonithValues = Values<typeof stonithKeywords>;

/** It does not on a node for which none of a section's scopes is meant. */
export const namesDevice = (texts: KeywordTexts): boolean => TYPES.some((type) => texts[ESSENTIALS[type]]);

/** Throws unless the keywords make up exactly one type of device. */
export function stonithTypeOf(texts: KeywordTexts): StonithType {
  const given = TYPES.filter((type) => texts[ESSENTIALS[type]]);
  const type = TYPES.find((one) => one === texts.type) ?? given[0];
  if (!type) throw new Error('needs one of command, agent and target');
  if (!given.includes(type)) throw new Error(`a device of the type ${type} needs ${ESSENTIALS[type]}`);
  if (given.length > 1) throw new Error('takes only one of command, agent and target');
  return type;
}
