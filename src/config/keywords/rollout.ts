import { isIP } from 'node:net';
import { formatDuration } from '../../util/time.js';
import { duration, expected, integer, oneOf, string } from '../language/converters.js';
import type { Keywords, KeywordType, Values } from '../language/keyword.js';

const ofRollouts = { scopable: false, feature: 'rollouts', isForServices: true } as const;
const ofEndpoints = { feature: 'endpoints', isForServices: true } as const;

/** How a change reaches a service's instances. Writing any of these puts each changed instance on trial. */
export const rolloutKeywords = {
  rollout_min_ready: {
    ...ofRollouts,
    type: duration,
    default: '0',
    example: '10s',
    text: 'How long a changed instance must stay ready before the next one changes. One that goes bad sooner fails the rollout.',
  },
  rollout_deadline: {
    ...ofRollouts,
    type: duration,
    default: '5m',
    text: 'How long a changed instance has to become ready and to last `rollout_min_ready`. One that has not by then fails the rollout.',
  },
  rollout_on_failure: {
    ...ofRollouts,
    type: oneOf('halt', 'rollback'),
    default: 'halt',
    text: 'Whether a rollout that fails stops where it is, or goes back to the last revision that ran well.',
  },
  rollout_max_unavailable: {
    ...ofRollouts,
    type: integer(1),
    default: '1',
    text: 'How many instances may be taking a change at the same time.',
  },
  rollout_canary: {
    ...ofRollouts,
    type: integer(1),
    example: '1',
    text: 'Pause once this many instances have a change, until `rollout resume`. A scaled service counts slices.',
  },
} as const satisfies Keywords;

export type RolloutSettings = Values<typeof rolloutKeywords>;

export function faultOfRolloutSettings({
  rollout_min_ready: minReadyMs,
  rollout_deadline: deadlineMs,
}: RolloutSettings): { keyword: keyof RolloutSettings; message: string } | undefined {
  if (deadlineMs === 0) return { keyword: 'rollout_deadline', message: 'must be longer than 0' };
  if (minReadyMs < deadlineMs) return undefined;
  const message = `must be shorter than rollout_deadline, which is ${formatDuration(deadlineMs)}, or no instance could pass`;
  return { keyword: 'rollout_min_ready', message };
}

const ipAddress: KeywordType<string> = {
  name: 'IP address',
  parse(text) {
    if (!isIP(text) || text.includes('%')) throw expected('an IP address', text);
    return text;
  },
};

export const trafficKeywords = {
  endpoint_address: {
    ...ofEndpoints,
    isOfSlices: true,
    type: ipAddress,
    text: "Where balancers and DNS send an instance's traffic. Unset, it is the address of its first `ip` resource, or else its node's in the cluster, or 127.0.0.1 on a lone node.",
  },
  endpoint_port: {
    ...ofEndpoints,
    isOfSlices: true,
    type: integer(1, 65_535),
    example: '808{short_name}',
    text: 'The port of an instance, for balancers that name none. Slices that share a node need one each.',
  },
  drain_timeout: {
    ...ofEndpoints,
    type: duration,
    default: '30s',
    text: 'How long an instance that is to stop waits for the balancers to finish its connections.',
  },
  drain_delay: {
    ...ofEndpoints,
    type: duration,
    default: '0',
    text: 'How long it waits in any case after it has left the endpoints, for clients that follow them through DNS or the API.',
  },
  data_digest: {
    ...ofRollouts,
    type: string,
    text: 'Kedge sets this on the instances and slices of a service with `restart_on_change`, to tell them that their turn has come.',
  },
} as const satisfies Keywords;
