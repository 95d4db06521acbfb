import type { DriverDeclaration } from '../../config/catalog.js';
import { resourceKeywords } from '../../config/keywords/resource.js';
import {
  boolean,
  command,
  duration,
  parseBoolean,
  shellWords,
  string,
  timeLimit,
} from '../../config/language/converters.js';
import type { Keywords, KeywordTexts, KeywordType, Values } from '../../config/language/keyword.js';
import { looksLikeAddress } from '../../probes/address.js';
import { isAddress, type Probe } from '../../probes/probe.js';
import type { TimedProbes } from '../driver.js';
import {
  orAddress,
  type ProbeValues,
  probeKeywords,
  probesOf,
  validateCheckInterval,
} from '../probe-keywords.js';
import { commandLabel, processKeywords, returnCodes } from '../process-keywords.js';
import { roleKeywords, validateRoleCommands } from './role-commands.js';

/** What an action keyword asks for: nothing, a call of `script`, or a command of its own. */
type AppAction = false | 'script' | string[];

const START_RANK = /^\d{2,}$/;

const action: KeywordType<AppAction> = {
  ...command,
  name: 'command or boolean',
  acceptsEmpty: true,
  parse(text) {
    const flag = START_RANK.test(text) || parseBoolean(text);
    if (flag === undefined) return command.parse(text);
    return flag && 'script';
  },
};

export const appKeywords = {
  start: {
    type: action,
    example: 'python3 -m http.server 8080',
    text: 'The command that starts the app. `true` calls `script start`; so does a number of two or more digits, which also ranks the app in the start order.',
  },
  stop: {
    type: action,
    live: true,
    text: 'The command that stops the app; `true` calls `script stop`. Whatever then remains of its processes gets SIGTERM, and later SIGKILL.',
  },
  check: {
    type: orAddress(action),
    isOfSlices: true,
    live: true,
    text: 'The command whose exit code gives the status; `true` calls `script status`. It may also be an address, as for `ready`. A start is complete once it says up.',
  },
  info: {
    type: action,
    live: true,
    text: 'A command that prints `key: value` lines, shown in the status after each start; `true` calls `script info`.',
  },
  script: {
    type: shellWords,
    text: "A launcher that takes the action as its last argument. A bare name is also looked for in the object's `{initd}` folder.",
  },
  desc: {
    type: string,
    live: true,
    inherit: 'never',
    text: 'What the status shows in place of the start command.',
  },
  retcodes: {
    type: returnCodes,
    default: '0:up 1:down',
    live: true,
    text: 'The status for each exit code of `check`. Any other code means warn.',
  },
  status_log: {
    type: boolean,
    default: 'false',
    live: true,
    text: 'Show what `check` prints in the status.',
  },
  check_interval: {
    type: duration,
    default: '10s',
    live: true,
    text: 'How often `check` runs while the app is started.',
  },
  check_timeout: {
    type: timeLimit,
    live: true,
    text: 'How long `check` may take, in place of `timeout`, or of 5s for an address. `status_timeout` also bounds it.',
  },
  info_timeout: { type: timeLimit, live: true, text: 'How long `info` may take, in place of `timeout`.' },
  stop_timeout: {
    ...resourceKeywords.stop_timeout,
    text: 'How long the `stop` command may take, in place of `timeout`. Also the time between SIGTERM and SIGKILL, which is otherwise 5s.',
  },
  ...roleKeywords,
  ...probeKeywords,
  check_failures: {
    ...probeKeywords.check_failures,
    text: 'How many failures in a row mean down, for a `check` that is an address. A command gives the status at once.',
  },
  ...processKeywords,
} as const satisfies Keywords;

export type AppValues = Values<typeof appKeywords>;
export type AppActionName = 'start' | 'stop' | 'check' | 'info';

/** The program and arguments of an action, or nothing if the action does nothing. */
export function actionArgv(values: AppValues, name: AppActionName): string[] | undefined {
  const value = values[name];
  if (isAddress(value)) return undefined;
  if (value !== 'script') return value || undefined;
  return values.script?.length ? [...values.script, name === 'check' ? 'status' : name] : undefined;
}

/** A `check` that is a command is not among them, as `status` runs that. */
export const appProbes = (values: AppValues & ProbeValues): TimedProbes =>
  probesOf(values, isAddress(values.check) ? values.check : undefined);

export const addressCheckOf = (values: AppValues & ProbeValues): Probe | undefined => appProbes(values).check;

export function appLabel(values: AppValues): string {
  return values.desc ?? commandLabel(actionArgv(values, 'start'));
}

export function startRank(texts: KeywordTexts): string | undefined {
  return START_RANK.test(texts.start ?? '') ? texts.start : undefined;
}

type Validate = NonNullable<DriverDeclaration['validate']>;

const validateScriptCalls: Validate = (texts) =>
  (['start', 'stop', 'check', 'info'] as const)
    .filter(
      (name) => !texts.script && (parseBoolean(texts[name] ?? '') || START_RANK.test(texts[name] ?? '')),
    )
    .map((keyword) => ({
      keyword,
      isWarning: true,
      message: `"${texts[keyword]}" calls \`script\`, which is not set, so it does nothing; for the program, write /bin/true`,
    }));

const validateCheck: Validate = (texts) => {
  if (looksLikeAddress(texts.check ?? '')) return validateCheckInterval(texts);
  const message = 'has no effect, as only a `check` that is an address has a threshold';
  return texts.check && texts.check_failures ? [{ keyword: 'check_failures', message, isWarning: true }] : [];
};

export const validateApp: Validate = (texts) => [
  ...validateScriptCalls(texts),
  ...validateCheck(texts),
  ...validateRoleCommands(texts),
];
