import * as z from 'zod/mini';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { described, type KedgeObject } from './meta.js';

const specSchema = z.object({
  holder: described(z.string(), 'Who has it, in its own words.'),
  term: described(
    z.string(),
    'New with each holder. Its writes name this, and are refused once it has changed.',
  ),
  durationMs: described(z.number(), 'Another may take it once it has not been renewed for this long.'),
  renewedAt: described(z.string(), 'For people. No clock of another node decides anything.'),
});

export type Lease = KedgeObject<z.infer<typeof specSchema>>;

export const leaseKind: Kind<Lease> = {
  name: 'Lease',
  short: 'lease',
  namespaced: true,
  declarable: false,
  hasStatus: false,
  schema: objectSchema('Lease', 'Which replica of an outside controller leads.', { spec: specSchema }),
  columns: [
    nameColumn,
    { header: 'HOLDER', cell: ({ spec }) => spec.holder },
    { header: 'RENEWED', cell: ({ spec }) => spec.renewedAt },
    ageColumn,
  ],
};
