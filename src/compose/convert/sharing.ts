import { isDeepStrictEqual } from 'node:util';
import { isAwaited } from './dependencies.js';
import type { Draft } from './draft.js';
import { objectName } from './stack.js';

// A restart gives a container new namespaces. Kedge restarts those that share them only within one Service.

/** Why the two cannot be one Service, which has one set of parents and is started and stopped as a whole. */
function obstacleTo(guest: Draft, host: Draft): string | undefined {
  const condition = guest.service.get('depends_on')?.get(host.name)?.get('condition')?.value;
  const extra = [...guest.parents].find((name) => name !== host.name && !host.parents.has(name));
  const clashes = Object.entries(guest.storage).some(([rid, keywords]) =>
    [host, ...host.guests].some(({ storage }) => storage[rid] && !isDeepStrictEqual(storage[rid], keywords)),
  );
  if (host.shared.length > 0 || guest.shared.some(({ owner }) => owner !== host.name))
    return 'a third service is shared too';
  if (guest.replicas !== 1 || host.replicas !== 1) return 'one of them is scaled';
  if (guest.runsOnce || host.runsOnce) return 'one of them runs only once';
  if (condition === 'service_healthy') return `this waits for ${host.name} to be healthy`;
  if (isAwaited(guest.name, 'service_healthy', guest.stack)) return 'a service waits for this to be healthy';
  if (extra) return `${host.name} does not depend on ${extra}`;
  if (clashes) return 'both have secrets or configs';
  // The restart that follows the owner's counts against the limit.
  return guest.keywords.restart === 0 ? 'this has no "restart", such as unless-stopped' : undefined;
}

export function convertShared(guest: Draft, drafts: Draft[]): void {
  const { shared, stack } = guest;
  const host = drafts.find(({ name }) => name === shared[0]?.owner);
  if (!host) return;
  const obstacle = obstacleTo(guest, host);
  if (!obstacle) {
    guest.host = host;
    host.guests.push(guest);
    // Its failure must not stop the owner, which it would not under Compose.
    guest.set('optional', true);
  }
  for (const { owner, keyword, flag, field } of shared) {
    if (obstacle) guest.flag(flag, `container:${stack.containerName(owner)}`, field);
    else guest.set(keyword, 'container#1', field);
    stack.warn(
      field,
      obstacle
        ? `if ${owner} restarts, this is cut off from it and still shows Ready, until \`kedge ${stack.namespace}/svc/${objectName(guest.name)} restart\`; the two cannot be one Service, as ${obstacle}`
        : `this becomes container#${host.guests.length + 1} of the Service ${objectName(owner)}, so that it restarts with ${owner}`,
    );
  }
}
