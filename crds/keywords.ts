import * as z from 'zod/mini';

// The shape of keyword sections. Which keywords exist, and what they accept, is declared beside
// the code that honours them (src/config and src/drivers).

export type Scalar = string | number | boolean;
/** A keyword's value as written. It is evaluated on the node, from its text. */
export type KeywordValue = Scalar | Scalar[];
export type Section = Record<string, KeywordValue>;
/** A spec made of the main section's keywords, with the other sections nested under fixed keys. */
export type KeywordSpec = Record<string, KeywordValue | Section | Record<string, Section>>;

const text = z.string().check(z.refine((value) => !value.includes('\0'), 'must not hold a NUL character'));
const scalar = z.union([text, z.number(), z.boolean()]);

export const keywordValueSchema = z.union([text, z.number(), z.boolean(), z.array(scalar)], {
  error: 'must be text, a number, a boolean or a list of those',
});

export const sectionSchema = z.record(z.string(), keywordValueSchema);

/** The spec of a Cluster or a Node: the keywords of its own section, and the others under `sections`. */
export const settingsSchema = z.catchall(
  z.object({ env: z.optional(sectionSchema), sections: z.optional(z.record(z.string(), sectionSchema)) }),
  keywordValueSchema,
);
