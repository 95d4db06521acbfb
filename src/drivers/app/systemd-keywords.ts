import { duration, expected } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { quoted } from '../../util/text.js';
import { addedCheckKeywords, probeKeywords } from '../probe-keywords.js';
import { appKeywords } from './keywords.js';

const OTHER_TYPES = /\.(socket|target|device|mount|automount|swap|timer|path|slice|scope)$/;
/** systemd takes 255 characters, and the files that are named after a unit need a few more. */
const LONGEST_NAME = 240;

/** Gives the name with its suffix. */
const serviceName: KeywordType<string> = {
  name: 'unit name',
  parse(text) {
    const type = OTHER_TYPES.exec(text)?.[0];
    if (type) throw new Error(`${quoted(text)} is a ${type} unit, and only a .service can be fenced`);
    const stem = text.replace(/\.service$/, '');
    if (/^[^@]+@$/.test(stem))
      throw new Error(`${quoted(text)} is a template; name an instance of it, after the @`);
    // Neither an option, nor a glob, nor a path. A backslash is only for systemd-escape's `\xNN`.
    if (stem.length > LONGEST_NAME - '.service'.length || !/^\w([\w:.@-]|\\x[0-9a-f]{2})*$/.test(stem))
      throw expected("one unit's name, such as nginx or postgresql@15-main", text);
    return `${stem}.service`;
  },
};

export const systemdKeywords = {
  unit: {
    type: serviceName,
    required: true,
    inherit: 'never',
    example: 'postgresql@15-main',
    text: 'The service unit, with or without `.service`.',
  },
  desc: { ...appKeywords.desc, text: "What the status shows in place of the unit's name." },
  ...probeKeywords,
  ...addedCheckKeywords,
  check_interval: {
    ...appKeywords.check_interval,
    text: 'How often systemd is asked about the started unit, and `check` is probed. The end of its main process is noticed at once.',
  },
  min_uptime: {
    type: duration,
    default: '500ms',
    live: true,
    text: 'How long the unit must stay active for its start to count.',
  },
} as const satisfies Keywords;
