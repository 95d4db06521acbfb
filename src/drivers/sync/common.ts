import { actionKeywords, resourceKeywords } from '../../config/keywords/resource.js';
import { duration, listOf, oneOf, timeLimit } from '../../config/language/converters.js';
import type { Keywords, Values } from '../../config/language/keyword.js';
import { nextRun } from '../../config/schedule/next-run.js';
import { schedule } from '../../config/schedule/parse.js';
import { formatDuration } from '../../util/time.js';
import type { Driver, Observation, Replication } from '../driver.js';
import { LOCAL_TARGET, type SyncState, type TargetGroup } from '../replication.js';

const DEFAULT_DELAY_MS = 27 * 3_600_000;
const DELAY_MARGIN_MS = 60_000;
const { sync_timeout: _, ...aroundSync } = actionKeywords('sync');

/** What every kind of sync has. The lifecycle honours these. */
export const syncKeywords = {
  schedule: {
    type: schedule,
    inheritsFrom: 'sync_schedule',
    example: '@10m',
    text: 'When to sync, while the service is started. Unset, only `sync` and a stop do. In DEFAULT it is spelled `sync_schedule`.',
  },
  max_delay: {
    type: duration,
    scopable: false,
    aliases: ['sync_max_delay'],
    inheritsFrom: 'sync_max_delay',
    text: 'The status is warn once a copy is older. Unset, that is a minute after the second scheduled sync that it has missed, or 27h with no schedule. In DEFAULT it is spelled `sync_max_delay`.',
  },
  timeout: {
    type: timeLimit,
    default: '0',
    inheritsFrom: 'sync_timeout',
    text: 'How long a sync may take. 0 means no limit. In DEFAULT it is spelled `sync_timeout`.',
  },
  standby: {
    ...resourceKeywords.standby,
    inherit: 'never',
    text: 'Must be false, as only the active instance sends.',
  },
  ...aroundSync,
} as const satisfies Keywords;

export const targetKeyword = {
  type: listOf<TargetGroup>('nodes, drpnodes or local', oneOf('nodes', 'drpnodes', 'local').parse),
  default: 'nodes drpnodes',
  inherit: 'never',
  text: 'Who gets a copy: the other `nodes`, the `drpnodes`, or with `local` the `dst` on the sending node.',
} as const;

export type SyncValues = Values<typeof syncKeywords> & { target?: TargetGroup[] };

function staleAt({ max_delay, schedule: when }: SyncValues, copiedAt: number): number {
  if (max_delay !== undefined) return copiedAt + max_delay;
  const after = (last: number | undefined): number | undefined =>
    last && when && nextRun(when, { now: last + 1, lastRun: last, seed: '' });
  const second = after(after(copiedAt));
  return second ? second + DELAY_MARGIN_MS : copiedAt + DEFAULT_DELAY_MS;
}

function describeReach(
  src: string,
  copies: Record<string, number>,
  targets: string[],
): Pick<Observation, 'info' | 'reach'> {
  const nodesAmong = (names: string[]): string[] => names.filter((name) => name !== LOCAL_TARGET).sort();
  const [synced, unsynced] = [
    nodesAmong(Object.keys(copies)),
    nodesAmong(targets.filter((name) => !Object.hasOwn(copies, name))),
  ];
  const info = {
    src,
    synced_to: synced.join(' '),
    ...(unsynced.length > 0 && { unsynced: unsynced.join(' ') }),
  };
  return { info, reach: { synced, unsynced } };
}

/** What is wrong with a target's copy, apart from its age. `name` is what to call the target. */
type Warnings<Memo> = (memo: Memo | undefined, target: string, name: string) => string[];

function syncStatus<Memo>(
  values: SyncValues,
  src: string,
  state: SyncState | undefined,
  warnings: Warnings<Memo> = () => [],
): Observation {
  const { record, targets = [] } = state ?? {};
  const copies = record?.source === src ? record.copies : {};
  const log: NonNullable<Observation['log']> = [];
  for (const target of targets) {
    const [at, fault] = [copies[target], record?.faults[target]];
    const name = target === LOCAL_TARGET ? 'this node' : target;
    if (at === undefined) log.push({ level: 'warn', message: `${name} has no copy yet` });
    else if (Date.now() > staleAt(values, at)) {
      const limit = values.max_delay === undefined ? 'its schedule allows' : formatDuration(values.max_delay);
      const message = `the copy on ${name} is of ${new Date(at).toISOString()}, older than ${limit}`;
      log.push({ level: 'warn', message });
    }
    const flaws = warnings(record?.memo as Memo | undefined, target, name);
    log.push(...flaws.map((message) => ({ level: 'warn' as const, message })));
    if (fault) log.push({ level: 'info', message: `the last sync to ${name} failed: ${fault}` });
  }
  const status = log.some(({ level }) => level === 'warn') ? 'warn' : 'up';
  for (const place of record?.kept ?? [])
    log.push({ level: 'info', message: `diverged data was kept in ${place}` });
  return { status: targets.length > 0 ? status : 'n/a', log, ...describeReach(src, copies, targets) };
}

type Particulars<K extends Keywords, Memo> = Pick<
  Driver<K>,
  'id' | 'tools' | 'summary' | 'keywords' | 'label' | 'validate' | 'unprovision'
> & { replication: Replication<K, Memo>; warnings?: Warnings<Memo> };

/** Starting a sync only puts its schedule into effect, and its status comes from the record of its runs. */
export function syncDriver<K extends Keywords, Memo>({ warnings, ...own }: Particulars<K, Memo>): Driver<K> {
  return {
    ...own,
    isFoundation: false,
    isOnBlockDevice: false,
    validate: (texts) => [
      ...(own.validate?.(texts) ?? []),
      ...(/^(1|t|true|y|yes)$/i.test(texts.standby ?? '')
        ? [{ keyword: 'standby', message: 'a sync cannot be standby; make its filesystem standby' }]
        : []),
    ],
    async status({ values, sync }) {
      // The copies that it has made must stay known, as a failover goes by them.
      const source = sync?.isUnresolved ? (sync.record?.source ?? '') : own.replication.source(values);
      return syncStatus(values as unknown as SyncValues, source, sync, warnings);
    },
    pollMs: (values) => Math.min(((values as unknown as SyncValues).max_delay ?? 0) / 4, 60_000),
    async start() {},
    async stop() {},
  };
}
