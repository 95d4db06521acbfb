import { DEFAULT_REASONS, type NotifierSpec } from '../../crds/notifier.js';
import { command, parseDuration } from '../config/language/converters.js';
import { secretPathOf } from '../config/language/object-path.js';
import { labelMatcher } from '../config/selector/labels.js';
import { messageOf } from '../errors.js';
import { parseWebhookUrl } from '../notices/settings.js';
import { didYouMean } from '../util/suggest.js';
import type { Findings } from './findings.js';

const FIELDS_OF = { webhook: ['url', 'secret'], command: ['command'] } as const;

const CHECKS: Partial<Record<keyof NotifierSpec, (text: string) => unknown>> = {
  url(text) {
    const { username, password } = parseWebhookUrl(text);
    if (username || password)
      throw new Error('must hold no credentials; put it in a Secret and name that in `secret`');
  },
  secret: secretPathOf,
  command: (text) => command.parse(text),
  selector: labelMatcher,
  fold: (text) => parseDuration(text),
  timeout(text) {
    const ms = parseDuration(text);
    if (ms <= 0 || ms > 5 * 60_000) throw new Error('must be more than 0, and at most 5m');
  },
};

/** What the schema of a Notifier cannot say. */
export function checkNotifier(spec: NotifierSpec, findings: Findings): void {
  const fault = (field: string, message: string): void => findings.error(['spec', field], message);
  const other = spec.type === 'webhook' ? 'command' : 'webhook';
  for (const field of FIELDS_OF[other])
    if (spec[field] !== undefined) fault(field, `is only for the type ${other}; remove it`);
  if (FIELDS_OF[spec.type].every((field) => spec[field] === undefined))
    fault(
      FIELDS_OF[spec.type][0],
      spec.type === 'webhook' ? 'is required, or a secret that has it' : 'is required',
    );
  for (const [field, value] of Object.entries(spec)) {
    try {
      CHECKS[field as keyof NotifierSpec]?.(String(value));
    } catch (error) {
      fault(field, messageOf(error));
    }
  }
  // Any reason may be an event's, as users' controllers choose their own.
  for (const [index, reason] of (spec.reasons ?? []).entries()) {
    const hint = !DEFAULT_REASONS.includes(reason) && didYouMean(reason, DEFAULT_REASONS);
    if (hint)
      findings.warn(['spec', 'reasons', String(index)], `only events of this very reason match${hint}`);
  }
}
