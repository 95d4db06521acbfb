import { buildPatched } from '../support/patched-build.js';

// Each bundles a Kedge that breaks a promise, and gives its program. The checker must catch them.

/** Its nodes never fence themselves for want of acks. */
export const buildUnfenced = (folder) =>
  buildPatched(folder, {
    file: 'src/cluster/membership/liveness.ts',
    piece: 'terms.deadtimeMs - marginMs(terms)',
    replacement: '1e9',
  });

/** It promotes the first replica in the list, however far behind that is. */
export const buildPromotingInOrder = (folder) =>
  buildPatched(folder, {
    file: 'controllers/service/roles/election.ts',
    piece: 'comparePositions(ballot.position, other.position) >= 0',
    replacement: 'true',
  });
