import type { Notice } from '../../crds/notifier.js';
import { describeObject } from '../config/language/object-path.js';
import { oneLine, plural, shorten } from '../util/text.js';
import type { NoticeFormat } from './settings.js';

// What a receiver is sent. Pure.

/** Alertmanager forgets an alert at the end that it was given, so an open one is sent again well before that. */
const ALERT_LASTS_MS = 60 * 60_000;
const EVENT_LASTS_MS = 5 * 60_000;
const LONGEST_SUMMARY = 200;

export interface Batch {
  cluster: string;
  notifier: string;
  sentAt: Date;
  notices: readonly Notice[];
}

const pathOf = ({ object: { kind, ...metadata } }: Notice): string => describeObject({ kind, metadata });

/** A message may quote a workload's output, which must not steer a terminal or begin a line of its own. */
const plain = (text: string): string => oneLine(text.replace(/\p{Cc}/gu, ' '));

function headlineOf(notice: Notice): string {
  const { state, reason, resource } = notice;
  return plain(
    `${pathOf(notice)}${resource ? ` ${resource}` : ''}: ${reason}${state === 'resolved' ? ' is over' : ''}`,
  );
}

function lineOf(notice: Notice): string {
  const repeats = notice.repeats > 0 ? ` It has happened ${plural(notice.repeats, 'more time')}.` : '';
  return `${notice.time.replace(/\.\d+/, '')} ${headlineOf(notice)}. ${plain(notice.message)}${repeats}`;
}

/** One line, as for the subject of a mail. */
export function summaryOf({ cluster, notices }: Batch): string {
  const more = notices.length > 1 ? `, and ${notices.length - 1} more` : '';
  return shorten(`[${cluster}] ${notices.slice(0, 1).map(headlineOf)}${more}`, LONGEST_SUMMARY);
}

const SLACK_ESCAPES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;' };

function slackMessageOf({ cluster, notices }: Batch): object {
  const text = notices.map((notice) => `[${cluster}] ${lineOf(notice)}`).join('\n');
  return {
    text: text.replace(/[&<>]/g, (special) => SLACK_ESCAPES[special] ?? special),
    mrkdwn: false,
    parse: 'none',
    unfurl_links: false,
    unfurl_media: false,
  };
}

function alertOf(notice: Notice, { cluster, sentAt }: Batch): object {
  const { state, reason, severity, object, resource, message, since, time } = notice;
  const lastsMs = state === 'firing' ? ALERT_LASTS_MS : EVENT_LASTS_MS;
  // The nodes' clocks may differ, and an end before the start is refused.
  const endsAt = state === 'resolved' ? time : new Date(sentAt.getTime() + lastsMs).toISOString();
  return {
    labels: { alertname: `Kedge${reason}`, severity, cluster, path: pathOf(notice), ...object, resource },
    annotations: { summary: headlineOf({ ...notice, state: 'firing' }), description: message },
    startsAt: [since, endsAt].sort()[0],
    endsAt,
  };
}

const DOCUMENTS: Record<Exclude<NoticeFormat, 'text'>, (batch: Batch) => object> = {
  json: (batch) => ({
    ...batch,
    notices: batch.notices.map((notice) => ({ ...notice, path: pathOf(notice) })),
  }),
  slack: slackMessageOf,
  alertmanager: (batch) => batch.notices.map((notice) => alertOf(notice, batch)),
};

export function render(batch: Batch, format: NoticeFormat): { contentType: string; body: string } {
  return format === 'text'
    ? { contentType: 'text/plain; charset=utf-8', body: `${batch.notices.map(lineOf).join('\n')}\n` }
    : { contentType: 'application/json', body: `${JSON.stringify(DOCUMENTS[format](batch))}\n` };
}
