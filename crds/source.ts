import * as z from 'zod/mini';
import { readyCell } from './conditions.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { described, type KedgeObject, nameSchema, statusShape } from './meta.js';
import { requestResultSchema } from './orders.js';

// GitSource and FolderSource: two places that manifests come from, under one set of rules.

/** An object with this annotation set to anything but "true" is never pruned. */
export const PRUNE_ANNOTATION = 'kedge/prune';
export const SOURCE_FINALIZER = 'kedge/release-inventory';

export const GIT_REF = /^(?!.*\.\.)\w[\w./+@-]*$/;

const text = z.union([z.string(), z.number()], { error: 'must be text' });
const matching = (pattern: RegExp, rule: string) => z.string().check(z.regex(pattern, rule));

const commonShape = {
  interval: described(z.optional(text), 'How often to look. The default is 1m for Git, and 5s for a folder.'),
  prune: described(
    z.optional(z.boolean()),
    'Delete the objects that were applied from here and have been removed. Their data is kept.',
  ),
  suspend: described(z.optional(z.boolean()), 'Neither apply nor revert anything.'),
  role: described(
    z.optional(z.enum(['root', 'admin'])),
    'The role to apply with. The default, admin, cannot run anything on the host.',
  ),
  namespaces: described(
    z.optional(z.array(z.union([z.literal('*'), nameSchema], { error: 'must be a namespace or "*"' }))),
    'Where objects may be. The default is root for an admin, and anywhere for root.',
  ),
  exclude: described(z.optional(z.array(z.string())), 'Globs for files and folders to pass over.'),
  custom_kinds: described(
    z.optional(z.boolean()),
    'Also apply CustomResourceDefinitions, and the objects of their kinds.',
  ),
  kustomize: described(
    z.optional(z.boolean()),
    'Apply what the kustomization.yaml in the path gives, in place of all the manifests there.',
  ),
};

const urlSchema = z.string().check(
  z.regex(
    /^(\/|file:\/\/\/|https?:\/\/\w|https?:\/\/\[|ssh:\/\/[\w[]|(\w[\w.-]*@)?\w[\w.-]*:(?!:|\/\/))[^\p{Cc}]*$/u,
    'must be an absolute path, an http(s):// or ssh:// URL, or user@host:path',
  ),
  z.refine(
    (url) => !/^https?:\/\/[^/]*@|^ssh:\/\/[^/@]*:[^/@]*@/.test(url),
    'must hold no credentials; put them in a Secret and name it in `secret`',
  ),
);

const gitSpecSchema = z.strictObject({
  url: described(urlSchema, 'The repository.'),
  ref: described(
    z.optional(z.union([z.number(), matching(GIT_REF, 'must be the name of a branch or tag, or a commit')])),
    "A branch, tag or commit. The default is the repository's HEAD.",
  ),
  path: described(
    z.optional(matching(/^(?!\/)(?!(.*\/)?\.\.(\/|$))/, 'must be a path inside the repository')),
    'The folder of the manifests. The default is the top.',
  ),
  timeout: described(z.optional(text), 'How long a fetch may take. The default is 1m.'),
  secret: described(
    z.optional(z.string()),
    'The path of a Secret with the keys username and password, or identity; and ca.crt or known_hosts.',
  ),
  known_hosts: described(
    z.optional(z.string()),
    "The SSH server's keys, in the format of a known_hosts file.",
  ),
  signers: described(
    z.optional(z.array(z.string()).check(z.minLength(1, 'must hold a key, or be left out'))),
    'SSH or armoured OpenPGP public keys, one of which must have signed the commit.',
  ),
  webhook_secret: described(
    z.optional(z.string()),
    'The path of a Secret with the key token. A webhook that proves to have it makes the source fetch.',
  ),
  ...commonShape,
});

const folderSpecSchema = z.strictObject({
  path: described(matching(/^\//, 'must be an absolute path'), "A folder, or a file, on the daemon's host."),
  top: described(
    z.optional(matching(/^\//, 'must be an absolute path')),
    'With kustomize, a folder around the path in which bases may lie. The default is the path itself.',
  ),
  keep_adopted: described(
    z.optional(z.boolean()),
    'Never prune an object that existed before this source first applied it.',
  ),
  ...commonShape,
});

const ordersSchema = z.object({
  /** Look now. `confirm` lets the mass deletion of that revision go ahead. */
  request: z.optional(z.object({ id: z.string(), confirm: z.optional(z.string()) })),
  /** Deleting the source also deletes what it could prune. */
  cascade: z.optional(z.boolean()),
});

const inventoryEntrySchema = z.object({
  kind: z.string(),
  namespace: z.optional(z.string()),
  name: z.string(),
  uid: z.string(),
  /** Where it was last declared. It only tells a broken manifest from a file that never was one. */
  file: z.string(),
  adopted: z.optional(z.boolean()),
  /** It has been removed from the source, and is to be deleted unless another source takes it over. */
  leaving: z.optional(z.boolean()),
});
export type InventoryEntry = z.infer<typeof inventoryEntrySchema>;

const statusSchema = z.object({
  ...statusShape,
  attemptedRevision: z.optional(z.string()),
  appliedRevision: z.optional(z.string()),
  /** A digest of the settings that the applied revision was read with. */
  appliedWith: z.optional(z.string()),
  /** When the source was last read and applied. It is brought up to date only along with other news. */
  lastSuccessTime: z.optional(z.string()),
  /** The first errors and warnings of the attempted revision, by file and line. */
  problems: z.optional(z.array(z.string())),
  request: z.optional(requestResultSchema),
  /** Names the latest removal from the inventory. Other sources answer it before anything is deleted. */
  offer: z.optional(z.string()),
  /** The offers of other sources that `wants` is up to date with. */
  answered: z.optional(z.array(z.string())),
  /** The objects of other sources that this one declares, and which they therefore do not delete. */
  wants: z.optional(z.array(z.string())),
  /** What this source has applied. Nothing else is ever pruned. */
  inventory: z.array(inventoryEntrySchema),
});
export type SourceStatus = z.infer<typeof statusSchema>;

export type GitSpec = z.infer<typeof gitSpecSchema>;
export type FolderSpec = z.infer<typeof folderSpecSchema>;
export type Source<Spec = GitSpec | FolderSpec> = KedgeObject<
  Spec,
  SourceStatus,
  z.infer<typeof ordersSchema>
>;

export const shortRevision = (revision: string | undefined): string => revision?.slice(0, 12) ?? '-';

function sourceKind<Spec extends GitSpec | FolderSpec>(
  name: string,
  description: string,
  spec: z.ZodMiniType,
): Kind<Source<Spec>> {
  return {
    name,
    short: name.toLowerCase(),
    namespaced: false,
    declarable: true,
    hasStatus: true,
    finalizers: [SOURCE_FINALIZER],
    schema: objectSchema(name, description, {
      spec,
      isSpecRequired: true,
      orders: ordersSchema,
      status: statusSchema,
    }),
    columns: [
      nameColumn,
      { header: 'READY', cell: readyCell },
      { header: 'APPLIED', cell: ({ status }) => shortRevision(status?.appliedRevision) },
      { header: 'ATTEMPTED', cell: ({ status }) => shortRevision(status?.attemptedRevision) },
      ageColumn,
      { header: 'OBJECTS', isWide: true, cell: ({ status }) => String(status?.inventory?.length ?? 0) },
      { header: 'FROM', isWide: true, cell: ({ spec }) => ('url' in spec ? spec.url : spec.path) },
      { header: 'MESSAGE', cell: ({ status }) => status?.message ?? '' },
    ],
  };
}

export const gitSourceKind = sourceKind<GitSpec>(
  'GitSource',
  'Keeps the manifests of a Git repository applied.',
  gitSpecSchema,
);
export const folderSourceKind = sourceKind<FolderSpec>(
  'FolderSource',
  'Keeps the manifests of a folder applied.',
  folderSpecSchema,
);
export const SOURCE_KINDS: readonly Kind<Source>[] = [gitSourceKind, folderSourceKind];
