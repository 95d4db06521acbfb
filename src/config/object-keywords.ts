import { boolean, integer, oneOf, string } from './converters.js';
import type { Keywords, Values } from './keyword.js';
import { nodeTerms } from './node-selector.js';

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
    text: 'The nodes that may run the service, best first: names, globs or `label=value`.',
  },
  drpnodes: {
    type: nodeTerms,
    default: '',
    text: 'The recovery nodes. Keywords scoped `@drpnodes` apply there.',
  },
  encapnodes: {
    type: nodeTerms,
    default: '',
    text: 'The agents inside containers. Keywords scoped `@encapnodes` apply there.',
  },
  topology: {
    type: oneOf('failover', 'flex'),
    default: 'failover',
    aliases: ['cluster_type'],
    scopable: false,
    text: 'A failover service runs on one node, a flex service on `flex_target` nodes.',
  },
  orchestrate: {
    type: oneOf('no', 'start', 'ha'),
    default: 'no',
    scopable: false,
    text: 'How far the service may be moved without an order. On one node it is kept running whatever the value.',
  },
  placement: {
    type: oneOf('nodes order', 'none', 'last start', 'load avg', 'score', 'spread', 'shift'),
    default: 'nodes order',
    scopable: false,
    text: 'How the nodes are ranked. With one node, every policy chooses it.',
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
  comment: { type: string, scopable: false, text: 'A note for readers.' },
} as const satisfies Keywords;

export type ObjectValues = Values<typeof objectKeywords>;
