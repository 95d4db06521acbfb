import { parseDuration } from '../../config/language/converters.js';

// The little that Kedge needs of an agent's meta-data. It is all in attributes, so no XML parser is needed.

export type OcfAction = 'start' | 'stop' | 'monitor' | 'promote' | 'demote' | 'notify';

export interface AgentMetadata {
  parameters: string[];
  /** The parameters that must be given, as the agent has no default for them. */
  required: string[];
  actions: string[];
  timeoutsMs: Partial<Record<OcfAction, number>>;
  monitorIntervalMs?: number;
}

type Attributes = Record<string, string | undefined>;

function attributesOf(tag: string): Attributes {
  const pairs = tag.matchAll(/\s([\w-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')/g);
  return Object.fromEntries([...pairs].map(([, name, double, single]) => [name, double ?? single]));
}

function tagsNamed(name: string, xml: string): Attributes[] {
  const tags = xml.matchAll(new RegExp(`<${name}\\s(?:[^<>"']|"[^"]*"|'[^']*')*>`, 'g'));
  return [...tags].map(([tag]) => attributesOf(tag));
}

function milliseconds(text = ''): number | undefined {
  try {
    return (
      parseDuration(text.trim().replace(/min$/, 'm').replace(/sec$/, 's').replace(/hr$/, 'h')) || undefined
    );
  } catch {
    return undefined;
  }
}

function isRequired(parameter: string): boolean {
  const [content] = tagsNamed('content', parameter);
  return tagsNamed('parameter', parameter)[0]?.required === '1' && !content?.default;
}

/** What cannot be understood is left out, as an agent with poor meta-data may still work. */
export function parseMetadata(text: string): AgentMetadata {
  const xml = text.replace(/<!--.*?-->|<!\[CDATA\[.*?\]\]>/gs, '');
  const parameters = xml.split(/(?=<parameter\s)/);
  const nameOf = (parameter: string) => tagsNamed('parameter', parameter)[0]?.name ?? [];
  // One monitor serves both roles, and Kedge asks for no deeper checks.
  const actions = tagsNamed('action', xml).filter(
    ({ role = '', depth = '0' }) => !/^(master|promoted)$/i.test(role) && Number(depth) === 0,
  );
  const [start, stop, monitor, promote, demote, notify] = [
    'start',
    'stop',
    'monitor',
    'promote',
    'demote',
    'notify',
  ].map((wanted) => actions.find(({ name }) => name === wanted));
  return {
    parameters: parameters.flatMap(nameOf),
    required: parameters.filter(isRequired).flatMap(nameOf),
    actions: tagsNamed('action', xml).flatMap(({ name }) => name ?? []),
    timeoutsMs: {
      start: milliseconds(start?.timeout),
      stop: milliseconds(stop?.timeout),
      monitor: milliseconds(monitor?.timeout),
      promote: milliseconds(promote?.timeout),
      demote: milliseconds(demote?.timeout),
      notify: milliseconds(notify?.timeout),
    },
    monitorIntervalMs: milliseconds(monitor?.interval),
  };
}
