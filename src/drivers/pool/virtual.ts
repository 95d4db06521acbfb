import type { Section } from '../../../crds/keywords.js';
import { expected, list, listOf, string } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { DEFAULT, ENV } from '../../config/language/sections.js';
import type { PoolDriver } from '../pool-driver.js';

const copies = listOf('from:to words', (word) => {
  const [, from, to] = /^([^:]+):(?:env\.)?([^:]+)$/.exec(word) ?? [];
  if (!from || !to)
    throw expected("a keyword of the consumer and a key of the volume's env, such as env.port:port", word);
  return { from, to };
});

const keywords = {
  template: {
    type: string,
    required: true,
    example: 'templates/vol/mirror',
    text: 'The Volume to copy. Give it `disable = true`.',
  },
  capabilities: {
    type: list,
    default: 'roo rwo rox rwx',
    text: 'What its volumes can do: access modes, `shared` and `blk`.',
  },
  volume_env: {
    type: copies,
    example: 'env.site:site',
    text: "Keywords of the consumer to copy into the volume's `env`. Each must be set.",
  },
  optional_volume_env: { type: copies, text: 'Like `volume_env`, for those that may be unset.' },
} as const satisfies Keywords;

/** These are the request's to say. */
const NOT_COPIED = /^(disable|id|state|nodes|drpnodes|pool|size|access|topology)(@|$)/;

export const virtualPool: PoolDriver<typeof keywords> = {
  types: ['virtual'],
  summary: 'Each volume is a copy of a template, which may itself be made of volumes from other pools.',
  keywords,
  capabilities: ({ capabilities }) => capabilities,
  head: ({ template }) => template,
  usage: async () => undefined,
  layout(written, request) {
    const sections = request.template(written.template ?? '');
    const copied = (text = '', isRequired = false): [string, string][] =>
      copies.parse(text).flatMap(({ from, to }): [string, string][] => {
        const value = request.consumerValue(from);
        if (value === undefined && isRequired) throw new Error(`the pool needs the consumer to set ${from}`);
        return value === undefined ? [] : [[to, value]];
      });
    const entries = (id: string): [string, string][] => [...(sections.get(id) ?? [])];
    const layout: Record<string, Section> = Object.fromEntries(
      [...sections.keys()].map((id) => [id, Object.fromEntries(entries(id))]),
    );
    return {
      ...layout,
      [DEFAULT]: Object.fromEntries(entries(DEFAULT).filter(([key]) => !NOT_COPIED.test(key))),
      [ENV]: Object.fromEntries([
        ...entries(ENV),
        ...copied(written.volume_env, true),
        ...copied(written.optional_volume_env),
      ]),
    };
  },
};
