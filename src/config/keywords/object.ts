import { LIMITS } from '../../limits.js';
import { boolean, command, integer, listOf, oneOf, string } from '../language/converters.js';
import type { Keywords, Values } from '../language/keyword.js';
import { nodeTerms } from '../language/node-selector.js';
import { parsePath } from '../language/object-path.js';
import { schedule } from '../schedule/parse.js';
import { pgObjectKeywords } from './pg.js';
import { replicationKeywords } from './replication.js';
import { rolloutKeywords, trafficKeywords } from './rollout.js';
import { volumeKeywords } from './volume.js';

const relations = listOf('paths', (word) => {
  const [path = '', node] = word.split('@');
  parsePath(path);
  return { path, node };
});

const services = listOf('paths', (word) => {
  parsePath(word);
  return word;
});

const monitorAction = oneOf('none', 'freezestop', 'switch', 'reboot', 'crash');
const monitorActions = listOf('none | freezestop | switch | reboot | crash', monitorAction.parse);

/** The keywords of a service as a whole: the top of `spec`, or the DEFAULT section. */
export const objectKeywords = {
  state: {
    type: oneOf('started', 'stopped'),
    default: 'started',
    scopable: false,
    text: 'Whether the service should run.',
  },
  id: {
    type: string,
    scopable: false,
    text: "What `{id}` and `OPENSVC_ID` give. Unset, it is the object's uid.",
  },
  nodes: {
    type: nodeTerms,
    default: '{nodename}',
    example: 'n1 n2',
    text: 'The nodes that may run the service, best first: names, globs or `label=value`. Unset, the node that it was applied on.',
  },
  drpnodes: {
    type: nodeTerms,
    default: '',
    text: 'The recovery nodes, which only a `switch` chooses. Keywords scoped `@drpnodes` apply there.',
  },
  encapnodes: {
    type: nodeTerms,
    default: '',
    text: 'The agents inside containers. Keywords scoped `@encapnodes` apply there.',
  },
  topology: {
    type: {
      ...oneOf('failover', 'flex', 'replicated'),
      featureOf: (text: string) => (text === 'replicated' ? 'roles' : undefined),
    },
    default: 'failover',
    aliases: ['cluster_type'],
    scopable: false,
    text: 'A failover service runs on one node, a flex service on `flex_target` nodes. A replicated service runs on all its nodes, of which one is the primary.',
  },
  orchestrate: {
    type: oneOf('no', 'start', 'ha'),
    default: 'no',
    scopable: 'nodes',
    text: 'How far the service may be moved without an order. `no`: not at all. `start`: to its best node, if the one that runs it is lost. `ha`: to any, after a loss, a drain or a failed start. It is kept running where it is, whatever the value. Of the scopes it takes `@nodes`, and `@drpnodes = no`.',
  },
  placement: {
    type: oneOf('nodes order', 'none', 'last start', 'load avg', 'score', 'spread', 'shift'),
    default: 'nodes order',
    scopable: false,
    text: 'How the nodes are ranked: as listed, by the latest start, the lowest load, the most to spare, a hash of the names, or as listed but turned by the slice number. `none` leaves the choice to `switch`. With one node, every policy chooses it.',
  },
  flex_min: {
    type: integer(0),
    default: '1',
    aliases: ['flex_min_nodes'],
    scopable: false,
    text: 'The fewest instances with which a flex service counts as up.',
  },
  flex_max: {
    type: integer(0),
    default: '{#nodes}',
    aliases: ['flex_max_nodes'],
    scopable: false,
    text: 'The most instances with which a flex service counts as up. 0 means every node.',
  },
  flex_target: {
    type: integer(0),
    default: '{flex_min}',
    scopable: false,
    text: 'How many instances of a flex service to run.',
  },
  flex_primary: {
    type: string,
    text: 'The node where keywords scoped `@flex_primary` apply. Unset, the first of `nodes`.',
  },
  drp_flex_primary: {
    type: string,
    text: 'The node where keywords scoped `@drp_flex_primary` apply. Unset, the first of `drpnodes`.',
  },
  scale: {
    type: integer(0, LIMITS.slices),
    scopable: false,
    text: 'Run this many instances, as copies of the service named `0.NAME`, `1.NAME` and so on. The service itself then runs nothing.',
  },
  scaler_slave: {
    type: boolean,
    default: 'false',
    scopable: false,
    text: 'Marks a copy that `scale` has made. Such a service is never scaled itself.',
  },
  hard_affinity: {
    type: services,
    default: '',
    aliases: ['affinity'],
    scopable: false,
    example: 'db',
    text: 'Run only on a node where these services are up. Under `orchestrate = ha` the service follows them.',
  },
  hard_anti_affinity: {
    type: services,
    default: '',
    aliases: ['anti_affinity'],
    scopable: false,
    text: 'Never run on a node where one of these services is placed. Declare it on both sides to keep two apart.',
  },
  soft_affinity: {
    type: services,
    default: '',
    scopable: false,
    text: 'Prefer the nodes where these services are placed.',
  },
  soft_anti_affinity: {
    type: services,
    default: '',
    scopable: false,
    text: 'Prefer the nodes where these services are not placed.',
  },
  priority: {
    type: integer(),
    default: '50',
    scopable: false,
    text: "Once the node's `max_parallel` is reached, services with a lower number go first.",
  },
  parents: {
    type: relations,
    default: '',
    example: 'db demo/svc/cache@n1',
    text: 'Services that must be up before this one starts. A bare name is in the same namespace. One that does not exist is not waited for.',
  },
  children: {
    type: relations,
    default: '',
    text: 'Services that must be down before this one stops.',
  },
  monitor_action: {
    type: monitorActions,
    default: 'none',
    example: 'freezestop',
    text: 'What to do when a resource with `monitor = true` is down and out of restarts. `freezestop` stops and freezes the service, `switch` moves it to another node, and `reboot` and `crash` reset the host at once. A second word is for when the first cannot be done.',
  },
  stonith: {
    type: boolean,
    default: 'false',
    text: 'Take over from a lost node only once a stonith device has powered it off. A `stonith#N` section in the service implies this.',
  },
  pre_monitor_action: {
    type: command,
    text: 'A command to run, for at most a minute, before the `monitor_action`.',
  },
  status_schedule: {
    type: schedule,
    text: "More times at which to look at every resource, beside the pass once a minute and each app's `check_interval`.",
  },
  monitor_schedule: {
    type: schedule,
    text: 'Like `status_schedule`, for the resources with `monitor = true`.',
  },
  rollback: {
    type: boolean,
    default: 'true',
    text: 'When a start fails, stop the resources that it had started, in reverse.',
  },
  disable: {
    type: boolean,
    default: 'false',
    text: 'Leave the whole service alone: nothing is started, stopped or repaired.',
  },
  app: {
    type: string,
    default: 'default',
    scopable: false,
    text: 'The application that the service is part of.',
  },
  env: {
    type: string,
    default: '{node.env}',
    aliases: ['service_type'],
    text: 'The environment, such as PRD or TST. YAML and JSON spell it `service_type`.',
  },
  ...replicationKeywords,
  ...rolloutKeywords,
  ...trafficKeywords,
  ...volumeKeywords,
  ...pgObjectKeywords,
  comment: { type: string, scopable: false, text: 'A note for readers.' },
} as const satisfies Keywords;

export type ObjectValues = Values<typeof objectKeywords>;

/** The keywords of a Config or a Secret. */
export const dataKeywords = {
  id: objectKeywords.id,
  comment: objectKeywords.comment,
  nodes: {
    type: { ...string, unsupported: (text) => (text === '*' ? undefined : text) },
    default: '*',
    text: 'Every node has every Config and Secret, so only `*` is supported.',
  },
} as const satisfies Keywords;
