import * as z from 'zod/mini';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { described, type KedgeObject } from './meta.js';

const GRANT =
  /^(root|(admin|operator|guest):(\*|[a-z0-9][a-z0-9.-]{0,62})(:[a-z][a-z0-9]*(,[a-z][a-z0-9]*)*)?)$/;

/** Reads `root`, `ROLE:NAMESPACE` or `ROLE:NAMESPACE:KIND,KIND`. */
export function parseGrant(grant: string): { role: string; namespace: string; kinds: string[] | undefined } {
  const [role = '', namespace = '', kinds] = grant.split(':');
  return { role, namespace, kinds: kinds?.split(',') };
}

const userSpecSchema = z.strictObject({
  grants: described(
    z.optional(
      z.array(
        z
          .string()
          .check(
            z.regex(
              GRANT,
              'must be root, or admin, operator or guest with a namespace, as in admin:demo or admin:demo:cfg,sec',
            ),
          ),
      ),
    ),
    'Each is `root`, or a role and a namespace such as `admin:demo`. `*` is every namespace but `system`. A third part, as in `admin:demo:cfg,sec`, limits it to those kinds.',
  ),
});

export type User = KedgeObject<z.infer<typeof userSpecSchema>>;

export const userKind: Kind<User> = {
  name: 'User',
  short: 'user',
  namespaced: false,
  declarable: true,
  hasStatus: false,
  schema: objectSchema('User', 'Someone who may call the network listener.', { spec: userSpecSchema }),
  columns: [nameColumn, { header: 'GRANTS', cell: ({ spec }) => spec.grants?.join(' ') ?? '' }, ageColumn],
};

const credentialSpecSchema = z.object({
  type: z.enum(['token', 'certificate']),
  user: z.string(),
  /** A later user of the same name inherits nothing. */
  userUid: z.string(),
  /** The SHA-256 of the token or certificate, in hexadecimal. The object's name is its start. */
  digest: z.string(),
  expiresAt: z.string(),
});

export type Credential = KedgeObject<z.infer<typeof credentialSpecSchema>>;

export const credentialKind: Kind<Credential> = {
  name: 'Credential',
  short: 'token',
  namespaced: false,
  declarable: false,
  hasStatus: false,
  schema: objectSchema(
    'Credential',
    'The record of a token or client certificate. Deleting it revokes that.',
    { spec: credentialSpecSchema },
  ),
  columns: [
    nameColumn,
    { header: 'TYPE', cell: ({ spec }) => spec.type },
    { header: 'USER', cell: ({ spec }) => spec.user },
    ageColumn,
    { header: 'EXPIRES', cell: ({ spec }) => spec.expiresAt },
  ],
};
