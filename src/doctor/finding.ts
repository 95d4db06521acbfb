export type Topic =
  | 'daemon'
  | 'tools'
  | 'cgroups'
  | 'disk'
  | 'ports'
  | 'firewall'
  | 'nodes'
  | 'voters'
  | 'fencing'
  | 'certificates'
  | 'objects';

/** An `error` is broken now, a `warning` will hurt when something else fails, and a `note` may be meant. */
export type Finding =
  | { level: 'ok'; topic: Topic; message: string }
  | { level: 'note' | 'warning' | 'error'; topic: Topic; message: string; remedy: string };

export const ok = (topic: Topic, message: string): Finding => ({ level: 'ok', topic, message });

const withRemedy =
  (level: 'note' | 'warning' | 'error') =>
  (topic: Topic, message: string, remedy: string): Finding => ({ level, topic, message, remedy });
export const note = withRemedy('note');
export const warning = withRemedy('warning');
export const error = withRemedy('error');

/** The findings, or the good news if there are none. */
export const orElse = (findings: Finding[], good: Finding): Finding[] =>
  findings.length > 0 ? findings : [good];

const MOST_NAMED = 3;

/** Such as `a, b, c and 4 more`. */
export function some(names: Iterable<string>): string {
  const all = [...new Set(names)];
  const rest = all.length - MOST_NAMED;
  return all.slice(0, MOST_NAMED).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}
