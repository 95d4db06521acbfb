import type { Endpoint } from '../../crds/instance.js';
import { type Role, roleSchema } from '../../crds/replication.js';
import { expected } from '../config/language/converters.js';

// Chooses among the endpoints of a replicated service. All pure.

/** A service, and whom of it a balancer sends traffic to. */
export interface Audience {
  service: string;
  role?: Role;
}

/** Reads `SERVICE` or `SERVICE/ROLE`, and leaves the name for the caller to check. */
export function parseAudience(text: string): Audience {
  const [, service, word] = /^([^/]*)\/([^/]*)$/.exec(text) ?? [];
  if (service === undefined) return { service: text };
  const role = roleSchema.options.find((one) => one === word);
  if (!role) throw expected('a service in the same namespace, or SERVICE/primary or SERVICE/replica', text);
  return { service, role };
}

export const formatAudience = ({ service, role }: Audience): string =>
  role ? `${service}/${role}` : service;

/** With no role named, a replicated service stands for its primary. */
export const isMeant = (endpoint: Endpoint, { role }: Audience): boolean =>
  role ? endpoint.role === role : endpoint.role !== 'replica';

export const notReplicated = ({ service, role }: Audience): string =>
  `${service} has no ${role}, as its topology is not replicated; name it without a role`;

/** Every endpoint of a replicated service has a role. */
export const asksInVain = (audience: Audience, endpoints: readonly Endpoint[]): boolean =>
  audience.role !== undefined && endpoints.length > 0 && endpoints.every(({ role }) => !role);
