import { integer, size } from '../language/converters.js';
import type { Keywords } from '../language/keyword.js';

const ofRoles = { scopable: false, feature: 'roles', isForServices: true } as const;

/** For a service with `topology: replicated`. */
export const replicationKeywords = {
  sync_replicas: {
    ...ofRoles,
    type: integer(0),
    default: '1',
    text: 'How many replicas must have a commit before it is acknowledged, for as long as there are that many. With 0, or with an app that cannot wait for its replicas, a failover may lose the last commits.',
  },
  min_replicas: {
    ...ofRoles,
    type: integer(0),
    default: '0',
    text: 'With fewer synchronous replicas than this, the primary refuses writes. With 0 it goes on alone, and no replica may then take its place.',
  },
  max_lag: {
    ...ofRoles,
    type: size,
    default: '64m',
    text: 'A replica that has more than this of the log yet to apply is not Ready, and gets no traffic.',
  },
} as const satisfies Keywords;
