import { absolutePath, boolean, expected, oneOf, string, timeLimit } from '../language/converters.js';
import type { Keywords, KeywordType } from '../language/keyword.js';

/** Its messages do not quote the text, which may hold a password. */
const apiUrl: KeywordType<string> = {
  name: 'URL',
  parse(text) {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (!url || !['http:', 'https:'].includes(url.protocol))
      throw new Error('expected a URL such as https://nas.example.com');
    if (url.username || url.password)
      throw new Error('expected a URL without credentials; they go in username and password');
    return url.origin + url.pathname.replace(/(\/api(\/v\d\.\d|\/current)?)?\/*$/, '');
  },
};

const symmetrixId: KeywordType<string> = {
  name: 'text',
  parse(text) {
    // symcli would take any unique ending, which a second array can come to share.
    if (!/^\d{12}$/.test(text)) throw expected('a Symmetrix id of 12 digits, in quotes in YAML', text);
    return text;
  },
};

export const arrayKeywords = {
  type: {
    type: oneOf('truenas', 'freenas', 'symmetrix'),
    required: true,
    text: 'The kind of array. `freenas` is another name for `truenas`.',
  },
  api: {
    type: apiUrl,
    example: 'https://nas.example.com',
    text: 'TrueNAS: the address of its web interface. Kedge speaks JSON-RPC or REST, whichever it offers. Needed.',
  },
  username: { type: string, example: 'root', text: 'TrueNAS: who to log in as. Needed.' },
  password: {
    type: string,
    example: 'system/sec/nas',
    text: 'TrueNAS: the path of a Secret with the key `password`, or the password itself, which is stored encrypted. Needed.',
  },
  auth: {
    type: oneOf('password', 'api_key'),
    default: 'password',
    text: "TrueNAS: whether `password` holds the user's password or an API key of that user. A key needs an https address.",
  },
  timeout: { type: timeLimit, default: '2m', text: 'How long one request or one symcli command may take.' },
  insecure: { type: boolean, default: 'false', text: "TrueNAS: do not verify the array's certificate." },
  name: {
    type: symmetrixId,
    example: '000197600123',
    text: "Symmetrix: the array's id. Unset, it is the name of the section.",
  },
  symcli_path: {
    type: absolutePath,
    default: '/usr/symcli',
    text: 'Symmetrix: where Solutions Enabler is. Its commands are in this folder or in its `bin`.',
  },
  symcli_connect: {
    type: string,
    text: 'Symmetrix: the SYMAPI service to go through, passed on as `SYMCLI_CONNECT`.',
  },
  comment: { type: string, scopable: false, text: 'A note for readers.' },
} as const satisfies Keywords;
