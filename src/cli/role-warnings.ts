import { isReplicated, type Service, serviceKind, synchronousLeftWithout } from '../../crds/service.js';
import type { KedgeClient } from '../client/client.js';
import { nameOf } from './each-object.js';
import { printable, tell } from './output/terminal.js';

// What an operator is told before an order that puts replicated data at risk.

/** An election that is still open has yet to name its risk, and the force holds for it all the same. */
export function warnOfForcing(service: Service): void {
  if (!isReplicated(service) || service.status?.primary) return;
  const risk = service.status?.riskOfForcing ?? 'Any commit that the promoted node lacks will be missing.';
  tell(printable(`warning: ${nameOf(service)} has no primary, and this forces one. ${risk}`));
}

export async function warnOfDrain(client: KedgeClient, node: string): Promise<void> {
  for (const service of await client.list<Service>({ kind: serviceKind.name, namespace: '' })) {
    if (synchronousLeftWithout(service, node) === 0)
      tell(`warning: without ${node}, ${nameOf(service)} has no synchronous replica, and cannot fail over`);
  }
}
