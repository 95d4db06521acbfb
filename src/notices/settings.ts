import { DEFAULT_REASONS, type Notice, type NotifierSpec } from '../../crds/notifier.js';
import { parseDuration } from '../config/language/converters.js';
import { labelMatcher } from '../config/selector/labels.js';

export type NoticeFormat = NonNullable<NotifierSpec['format']>;

/** A Notifier's spec, parsed and with its defaults. */
export interface NotifierSettings {
  format: NoticeFormat;
  foldMs: number;
  timeoutMs: number;
  reasons: readonly string[];
  covers(object: Notice['object'], labels: Record<string, string> | undefined): boolean;
}

export function settingsOf(spec: NotifierSpec): NotifierSettings {
  const { type, format, fold = '5m', timeout = '10s', reasons = DEFAULT_REASONS, namespaces } = spec;
  const hasLabels = labelMatcher(spec.selector ?? '');
  return {
    format: format ?? (type === 'command' ? 'text' : 'json'),
    foldMs: parseDuration(String(fold)),
    timeoutMs: parseDuration(String(timeout)),
    reasons,
    covers: ({ namespace = '' }, labels) => (namespaces?.includes(namespace) ?? true) && hasLabels(labels),
  };
}

/** Its errors never quote the text, which may be from a Secret. */
export function parseWebhookUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || /\s/.test(text))
    throw new Error('must be an http:// or https:// address, with no blank');
  return url;
}
