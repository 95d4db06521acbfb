import {
  absolutePath,
  boolean,
  duration,
  expected,
  listOf,
  shellWords,
  timeLimit,
} from '../../config/language/converters.js';
import type { Keywords, KeywordType, Values } from '../../config/language/keyword.js';
import { addedCheckKeywords, probeKeywords } from '../probe-keywords.js';
import { processKeywords } from '../process-keywords.js';
import { appKeywords } from './keywords.js';
import { roleKeywords } from './role-commands.js';

export interface AgentName {
  provider: string;
  type: string;
}

const agentName: KeywordType<AgentName> = {
  name: 'provider:agent',
  parse(text) {
    // Neither part has a slash or begins with a dot, so the name stays inside the agents' folder.
    const [, provider, type] = /^(?:ocf::?)?(\w[\w.+-]*):(\w[\w.+-]*)$/.exec(text) ?? [];
    if (!provider || !type || text === `ocf:${type}`)
      throw expected('a provider and an agent, such as heartbeat:nginx', text);
    return { provider, type };
  },
};

const parameters = listOf(
  'NAME=value words',
  (word): [string, string] => {
    const [, name, value = ''] = /^(\w[\w.-]*)=(.*)$/s.exec(word) ?? [];
    if (!name) throw expected('NAME=value (quote a value that holds spaces)', word);
    return [name, value];
  },
  shellWords,
);

export const ocfKeywords = {
  agent: {
    type: agentName,
    required: true,
    inherit: 'never',
    example: 'heartbeat:nginx',
    text: 'The resource agent, with or without `ocf:` in front.',
  },
  params: {
    type: parameters,
    default: '',
    inherit: 'never',
    example: 'configfile=/etc/nginx/web.conf options="-p /srv/web"',
    text: "The agent's parameters, which it gets as `OCF_RESKEY_NAME`.",
  },
  promotable: {
    type: boolean,
    default: 'false',
    inherit: 'never',
    feature: 'roles',
    isForServices: true,
    text: "Makes this the resource that replicates, through the agent's `promote`, `demote` and `notify`. Its service needs `topology: replicated`.",
  },
  position: {
    ...roleKeywords.position,
    text: "For a promotable agent whose scores do not tell which copy is newest: a command that prints this copy's position, as for `app.simple`.",
  },
  ocf_root: {
    type: absolutePath,
    default: '/usr/lib/ocf',
    text: 'The folder that holds `resource.d/PROVIDER/AGENT`.',
  },
  desc: { ...appKeywords.desc, text: "What the status shows in place of the agent's name." },
  ...probeKeywords,
  check: addedCheckKeywords.check,
  check_interval: {
    type: duration,
    live: true,
    text: 'How often `monitor` runs while the app is started. Unset, it is what the agent advises, or 10s. It is also how often `check` is probed, by default every 10s.',
  },
  check_timeout: {
    type: timeLimit,
    live: true,
    text: 'How long `monitor` may take, in place of what the agent advises. `status_timeout` also bounds it. It is also the time for `check`, by default 5s.',
  },
  ...processKeywords,
} as const satisfies Keywords;

export type OcfValues = Values<typeof ocfKeywords>;

export const agentLabel = ({ agent }: Pick<OcfValues, 'agent'>): string =>
  `ocf:${agent.provider}:${agent.type}`;
