import { nameSchema } from '../../../crds/meta.js';
import { volumeKeywords } from '../../config/keywords/volume.js';
import { absolutePath, expected, size, string } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { nodeTerms } from '../../config/language/node-selector.js';
import { Interrupted } from '../../errors.js';
import { furnish } from '../contents/furnish.js';
import { contentKeywords } from '../contents/keywords.js';
import { withContents } from '../contents/with-contents.js';
import type { Driver, Observation, Resource } from '../driver.js';

const volumeName: KeywordType<string> = {
  name: 'text',
  parse(text) {
    if (!nameSchema.safeParse(text).success)
      throw expected('a name of lower-case letters, digits, dots and hyphens', text);
    return text;
  },
};

const sizeAsWritten: KeywordType<{ bytes: number; text: string }> = {
  name: size.name,
  parse: (text) => ({ bytes: size.parse(text), text }),
};

/** They shape the Volume when it is made, and so a change restarts nothing. */
const atCreation = { inherit: 'never', live: true } as const;

const keywords = {
  name: {
    type: volumeName,
    default: '{name}-vol-{rindex}',
    inherit: 'never',
    text: "The Volume, in the object's namespace. It is created if it does not exist.",
  },
  pool: {
    ...volumeKeywords.pool,
    text: 'The pool to make it in. Unset, the one that fits and has the most room.',
  },
  size: {
    type: sizeAsWritten,
    live: true,
    text: 'Its size. Raising it grows the volume where the pool can; lowering it is refused.',
  },
  access: volumeKeywords.access,
  format: volumeKeywords.format,
  volatile: volumeKeywords.volatile,
  allow_empty: volumeKeywords.allow_empty,
  nodes: { type: nodeTerms, ...atCreation, text: "The Volume's nodes. Unset, the consumer's." },
  mnt: { type: absolutePath, ...atCreation, text: 'Where to mount it. Unset, `/srv/` and its full name.' },
  fs_type: { type: string, ...atCreation, text: "Its filesystem, in place of the pool's." },
  mkfs_opt: { type: string, ...atCreation, text: "Options for mkfs, in place of the pool's." },
  create_opt: {
    type: string,
    ...atCreation,
    text: "Options for lvcreate or `zfs create -V`, in place of the pool's.",
  },
  ...contentKeywords,
} as const satisfies Keywords;

type VolumeResource = Resource<typeof keywords, { isHeld: true }, { name: string; pool: string | undefined }>;

async function declare({ volumes, values, provisionMemo, signal }: VolumeResource): Promise<void> {
  const { name } = values;
  const former = provisionMemo.get();
  const pool = await volumes.declare(
    { ...values, formerPool: former?.name === name ? former.pool : undefined },
    signal,
  );
  if (former?.name !== name || former.pool !== pool) await provisionMemo.set({ name, pool });
}

async function furnishVolume(resource: VolumeResource, occasion: 'start' | 'upkeep'): Promise<void> {
  const { volumes, values } = resource;
  const { status, info } = volumes.observe(values.name) ?? {};
  const asksForContents = Object.keys(contentKeywords).some((name) => name in values);
  if (!asksForContents || status !== 'up') return;
  if (!info?.mnt) throw new Error(`vol/${values.name} has no filesystem to put anything in`);
  await furnish(resource, String(info.mnt), occasion);
}

export const volume: Driver<typeof keywords, { isHeld: true }, { name: string; pool: string | undefined }> =
  withContents({
    id: 'volume',
    summary:
      'Storage from a pool, which is up wherever the service runs. `{volume#1.mnt}` gives its path. Its `type` asks for a type of pool.',
    keywords,
    isFoundation: true,
    isOnBlockDevice: false,
    label: ({ name }) => name,

    async status({ volumes, values, memo }): Promise<Observation> {
      const seen = volumes.observe(values.name);
      const info = { ...seen?.info, volume: values.name };
      if (!memo.get() || volumes.hasForgotten(values.name)) return { status: 'down', info };
      if (seen?.status === 'up') return { ...seen, info };
      // The Volume repairs itself, and letting go of it would take it from under the service.
      const log = seen?.log?.length
        ? seen.log
        : [{ level: 'warn' as const, message: `vol/${values.name} is ${seen?.status ?? 'gone'}` }];
      return { ...(seen ?? { outage: 'passing' }), status: 'warn', isBeyondRestart: true, log, info };
    },

    provision: declare,

    async start(resource) {
      const { volumes, values, memo, signal, shutdown } = resource;
      await declare(resource);
      try {
        memo.set({ isHeld: true });
        await volumes.hold(values.name, signal);
        await furnishVolume(resource, 'start');
      } catch (error) {
        if (!(error instanceof Interrupted)) await volumes.letGo(values.name, shutdown).catch(() => {});
        throw error;
      }
    },

    async upkeep(resource) {
      await furnishVolume(resource, 'upkeep');
      await declare(resource);
    },

    stop: ({ volumes, values, signal }) => volumes.letGo(values.name, signal),

    async unprovision({ volumes, values, log }) {
      await volumes.renounce(values.name);
      log(`kept vol/${values.name} and its data; purging the volume destroys them`);
    },

    watch: ({ volumes, values }, onChange) => volumes.watch(values.name, onChange),
  });
