import { buildPatched } from '../support/patched-build.js';

/** Bundles a Kedge whose nodes never fence themselves for want of acks, and gives its program. */
export const buildUnfenced = (folder) =>
  buildPatched(folder, {
    file: 'src/cluster/membership/liveness.ts',
    piece: 'terms.deadtimeMs - marginMs(terms)',
    replacement: '1e9',
  });
