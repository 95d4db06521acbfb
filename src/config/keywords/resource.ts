import { type Availability, availabilitySchema } from '../../../crds/instance.js';
import {
  boolean,
  command,
  duration,
  expected,
  integer,
  list,
  oneOf,
  set,
  string,
  timeLimit,
} from '../language/converters.js';
import { allLive, type Keyword, type Keywords, type KeywordType, type Values } from '../language/keyword.js';
import { pgKeywords } from './pg.js';

// The keywords that every resource has. The lifecycle honours them, so no driver has to.

export type ResourceAction = 'start' | 'stop' | 'provision' | 'unprovision' | 'run' | 'sync';

export interface Requirement {
  rid: string;
  states: Availability[];
}

const requirements: KeywordType<Requirement[]> = {
  name: 'requirements',
  acceptsEmpty: true,
  listable: true,
  parse(text) {
    return [...text.matchAll(/([^\s(]+)(?:\(([^)]*)\))?|\S/g)].map(([term, rid, listed]) => {
      const states = (listed || 'up,stdby up')
        .split(',')
        .map((state) => availabilitySchema.safeParse(state.trim()).data);
      if (!rid?.includes('#') || states.includes(undefined)) {
        throw expected('a resource id with optional states, such as fs#1 or ip#0(down,stdby down)', term);
      }
      return { rid, states: states as Availability[] };
    });
  },
};

type TriggerName<A extends string> = `${'blocking_' | ''}${'pre' | 'post'}_${A}`;
type ActionKeywords<A extends string> = Record<TriggerName<A>, Keyword<string[]>> &
  Record<`${A}_requires`, Keyword<Requirement[]>> &
  Record<`${A}_timeout`, Keyword<number>>;

/** The four triggers, the requirements and the timeout of one action. */
export function actionKeywords<A extends ResourceAction>(action: A): ActionKeywords<A> {
  const trigger = (when: string, effect: string): Keyword<string[]> => ({
    type: command,
    text: `A command to run ${when} the resource's ${action}. ${effect}`,
  });
  const keywords: Keywords = {
    [`blocking_pre_${action}`]: trigger('before', `If it fails, so does the ${action}.`),
    [`pre_${action}`]: trigger('before', 'A failure is only logged.'),
    [`blocking_post_${action}`]: trigger('after', `If it fails, so does the ${action}.`),
    [`post_${action}`]: trigger('after', 'A failure is only logged.'),
    [`${action}_requires`]: {
      type: requirements,
      scopable: false,
      inherit: 'never',
      example: 'ip#0 fs#0(down,stdby down)',
      text: `The states that other resources must be in, or the ${action} fails. A bare id means up or stdby up.`,
    },
    [`${action}_timeout`]: {
      type: timeLimit,
      example: '1m30s',
      text: `How long the ${action} may take, in place of \`timeout\`.`,
    },
  };
  return allLive(keywords) as ActionKeywords<A>;
}

export const resourceKeywords = allLive({
  type: { type: string, scopable: false, inherit: 'never', text: "The driver, within the resource's group." },
  comment: { type: string, scopable: false, inherit: 'never', text: 'A note for readers.' },
  disable: {
    type: boolean,
    default: 'false',
    inherit: 'never',
    text: 'Leave the resource alone: it is neither started nor stopped, and its status is n/a.',
  },
  optional: {
    type: boolean,
    default: 'false',
    inherit: 'default-wins',
    text: 'Go on when this resource fails, and leave it out of `avail`.',
  },
  standby: {
    type: boolean,
    default: 'false',
    aliases: ['always_on'],
    text: 'Keep the resource up even while the instance is stopped. Only a forced stop or a deletion stops it.',
  },
  role: {
    type: oneOf('primary', 'replica'),
    scopable: false,
    inherit: 'never',
    feature: 'roles',
    isForServices: true,
    text: 'In a replicated service, run only where the instance has this role. The resource starts after all that have none, and stops before the role ends.',
  },
  shared: {
    type: boolean,
    default: 'false',
    text: 'The nodes share what this resource provisions, so only the leader creates and destroys it.',
  },
  encap: {
    type: boolean,
    default: 'false',
    scopable: false,
    text: 'The resource belongs to an agent inside a container, and is left alone on the host.',
  },
  provision: {
    type: boolean,
    default: 'true',
    scopable: false,
    text: 'If false, the resource is neither provisioned nor unprovisioned.',
  },
  unprovision: {
    type: boolean,
    default: 'true',
    scopable: false,
    text: "If false, `unprovision` and `purge` leave the resource's data alone.",
  },
  tags: {
    type: set,
    default: '',
    text: 'Words for `--tags`. `noaction` skips every action and implies `optional`; `nostatus` forces n/a.',
  },
  subset: {
    type: string,
    inherit: 'never',
    text: 'The subset of its group that the resource starts with. Subsets follow the resources that have none, by name.',
  },
  restart: {
    type: integer(0),
    text: 'How many times in a row to restart the resource when it fails. Unset, there is no limit, unless `monitor` is true.',
  },
  restart_delay: {
    type: duration,
    text: 'The pause after a restart that failed. Unset, it is 500ms under a `restart` limit, and otherwise doubles up to 30s.',
  },
  crash_loop_window: {
    type: duration,
    default: '30s',
    feature: 'probes',
    text: 'A resource that dies three times in a row, each time sooner than this after its start, is in a crash loop. It is not Ready again until it has stayed up this long.',
  },
  restart_on_change: {
    type: boolean,
    default: 'false',
    feature: 'rollouts',
    isForServices: true,
    text: "Restart an app or a container, by a rollout, when a Config or Secret changes from which it takes variables or the service's storage installs files.",
  },
  monitor: {
    type: boolean,
    default: 'false',
    text: 'When the resource is down and its restarts are used up, take the `monitor_action`.',
  },
  monitor_on: {
    type: list,
    example: 'nodes',
    text: 'Like `monitor = true`, on these nodes: names, `nodes` or `drpnodes`.',
  },
  timeout: {
    type: timeLimit,
    default: '1h',
    text: 'How long an action, or one of its triggers, may take. Then its whole process tree is killed. Here and in every other timeout, 0 means no limit.',
  },
  status_timeout: {
    type: timeLimit,
    default: '1m',
    text: "How long finding the resource's status may take.",
  },
  ...pgKeywords,
  ...actionKeywords('start'),
  ...actionKeywords('stop'),
  ...actionKeywords('provision'),
  ...actionKeywords('unprovision'),
} as const satisfies Keywords);

export type ResourceValues = Values<typeof resourceKeywords> &
  Partial<Values<ActionKeywords<'run' | 'sync'>>>;

export const subsetKeywords = {
  parallel: {
    type: boolean,
    default: 'false',
    inherit: 'never',
    text: 'Start and stop the resources of this subset at the same time.',
  },
  ...pgKeywords,
  comment: resourceKeywords.comment,
} as const satisfies Keywords;
