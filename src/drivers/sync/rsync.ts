import { randomUUID } from 'node:crypto';
import { basename, resolve } from 'node:path';
import { absolutePath, boolean, expected, listOf, shellWords } from '../../config/language/converters.js';
import { allLive, type Keywords, type Values } from '../../config/language/keyword.js';
import { withPiped } from '../../host/process/piped.js';
import { readMounts } from '../../host/system/mounts.js';
import { mapValues } from '../../util/records.js';
import type { Link } from '../sync-link.js';
import { syncDriver, syncKeywords, targetKeyword } from './common.js';
import { KEPT_FOLDER } from './rsync-keeping.js';
import { type Lineage, lineageOf } from './rsync-lineage.js';
import { MODULE, type Offer, receiveFiles, rsyncTool } from './rsync-receive.js';

const USUAL_OPTIONS = ['-aHAXSx', '--numeric-ids', '--delete-delay'];
/** Files go into place together at the end, and a change within the same second is still a change. */
const FIXED_OPTIONS = ['--delay-updates', '--modify-window=-1', `--exclude=${KEPT_FOLDER}`, '--blocking-io'];
/** In place of ssh: joins rsync to descriptor 3, which is the link, and ends when the other side does. */
const RELAY = `--rsh=/bin/sh -c "exec 4<&0; cat <&4 >&3 2>&- & exec cat <&3" relay`;
/** Files that vanish while they are listed are normal for a running service. */
const VANISHED = 24;

const keywords = allLive({
  src: {
    type: listOf('absolute paths', absolutePath.parse, shellWords),
    required: true,
    inherit: 'never',
    example: '/srv/{fqdn}/',
    text: 'What to copy. As with rsync, a slash at the end means what is in the directory. A lone `src` that is the same as `dst` needs none.',
  },
  dst: {
    type: absolutePath,
    inherit: 'never',
    text: 'The directory to copy into, as the receiving node evaluates it. Unset, it is `src`.',
  },
  dstfs: {
    type: absolutePath,
    inherit: 'never',
    text: 'A node receives nothing unless this is a mount point there.',
  },
  target: targetKeyword,
  options: {
    type: shellWords,
    inherit: 'never',
    example: '--exclude=*.tmp',
    text: `More options for the sending rsync, after \`${USUAL_OPTIONS.join(' ')}\`.`,
  },
  reset_options: {
    type: boolean,
    default: 'false',
    inherit: 'never',
    text: 'Use `options` in place of those.',
  },
  bwlimit: {
    type: {
      name: 'rate',
      parse(text: string): string {
        if (!/^\d+(\.\d+)?([kmg](i?b)?)?$/i.test(text)) throw expected('a rate such as 500 or 10m', text);
        return text;
      },
    },
    inherit: 'never',
    text: 'The most to send to each target in a second, in KiB unless it has a unit.',
  },
  snap: {
    type: { ...boolean, unsupported: (text: string) => (boolean.parse(text) ? text : undefined) },
    default: 'false',
    inherit: 'never',
    text: 'Only false is supported: files are read as they are. For a copy of one instant, use sync.zfs.',
  },
  ...syncKeywords,
} as const satisfies Keywords);
type RsyncValues = Values<typeof keywords>;

const destinationOf = ({ src, dst }: RsyncValues): string => resolve(dst ?? src[0] ?? '');

function sourcesOf(values: RsyncValues): string[] {
  const [first = '', ...more] = values.src;
  if (more.length > 0 && !values.dst) throw new Error('with more than one src, dst is needed');
  return more.length === 0 && resolve(first) === destinationOf(values) ? [`${resolve(first)}/`] : values.src;
}

async function transfer(link: Link, argv: string[], offer: Offer): Promise<void> {
  await link.say(offer);
  await link.hear();
  await withPiped(
    { name: 'rsync', argv, goodCodes: [0, VANISHED] },
    link.signal,
    async ({ side, stdout, ended }) => {
      stdout.resume();
      await Promise.all([link.pour(side), link.drain(side, { discardsRest: true }), ended]);
    },
  );
  await link.say({});
}

export const syncRsync = syncDriver<typeof keywords, Lineage>({
  id: 'sync.rsync',
  tools: ['rsync'],
  summary: 'Copies files to other nodes with rsync, over the connection between the daemons.',
  keywords,
  label: ({ src, target }) => `${src.join(' ')} to ${target.join(', ')}`,

  replication: {
    source: ({ src }) => src.map((path) => resolve(path)).join(' '),
    destination: destinationOf,
    isMirror: (values) => values.src.length === 1 && /\/\.?$/.test(sourcesOf(values)[0] ?? ''),

    async send({ values }, run) {
      const sources = sourcesOf(values);
      const lineage = await lineageOf(sources, run.memo.get());
      const argv = [
        rsyncTool(),
        ...(values.reset_options ? [] : USUAL_OPTIONS),
        ...(values.options ?? []),
        ...(values.bwlimit ? [`--bwlimit=${values.bwlimit}`] : []),
        ...(run.isFull ? ['--checksum'] : []),
        ...[...FIXED_OPTIONS, RELAY, '--', ...sources, `peer::${MODULE}/`],
      ];
      const points = (await readMounts()).map(({ point }) => point);
      const sync = { id: randomUUID(), at: Date.now() };
      const offer: Offer = {
        id: sync.id,
        ancestors: mapValues(lineage.syncs, ({ id }) => id),
        names: sources.map((path) => (/\/\.?$/.test(path) ? '' : basename(path))),
        mounts: sources.map((path) => resolve(path)).filter((path) => points.includes(path)),
      };
      const reached = await run.toEach((link) => transfer(link, argv, offer));
      const syncs = { ...lineage.syncs, ...Object.fromEntries(reached.map((target) => [target, sync])) };
      await run.memo.set({ ...lineage, syncs });
    },

    receive: ({ values, host }, run) =>
      receiveFiles({ dst: destinationOf(values), dstfs: values.dstfs, scratch: host.paths.run }, run),
  },
});
