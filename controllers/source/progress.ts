import { type ActiveCondition, currentCondition } from '../../crds/conditions.js';
import { isBehindOnData, type Service } from '../../crds/service.js';
import { type InventoryEntry, SOURCE_KINDS, shortRevision } from '../../crds/source.js';
import { oneLine, plural, shorten } from '../../src/util/text.js';
import type { Fate } from './handover.js';
import { idOf, isFrozen, type Lookup } from './inventory.js';

// How far what a source has applied has got. Pure.

const MOST_NAMED = 3;
const LONGEST_CAUSE = 160;
/** The first gap between two sentences about one wait. Each gap is twice the last, up to these limits. */
const FIRST_GAP_MS = 2000;
const LONGEST_GAP_MS = { forOtherNames: 10_000, forOtherWords: 60_000 };

export interface Progress extends ActiveCondition {
  /** While it waits: for which revision, and the objects that the message names. */
  waiting?: { revision: string | undefined; names: string };
}

export interface Holdings {
  lookup: Lookup;
  hasStatus(kind: string): boolean;
  /** The `resourceVersion` of a Config or Secret such as `sec/db`, whoever has applied it. */
  versionOf(namespace: string | undefined, path: string): string | undefined;
  fateOf(entry: InventoryEntry): Fate;
}

function conditionOfOffer({ to, isOverdue }: Extract<Fate, { type: 'offered' }>): ActiveCondition {
  return isOverdue
    ? {
        phase: 'stalled',
        reason: 'Pruning',
        message: `It has been removed, and is kept until ${to} can be read, as it may have moved there.`,
      }
    : { phase: 'reconciling', reason: 'Pruning', message: `Removed, unless ${to} takes it over.` };
}

function conditionOfEntry(
  entry: InventoryEntry,
  { lookup, hasStatus, fateOf, versionOf }: Holdings,
): ActiveCondition | undefined {
  const object = lookup(entry);
  const isCurrent = object && !isBehindOnData(object as Service, (path) => versionOf(entry.namespace, path));
  const condition = isCurrent ? currentCondition(object) : undefined;
  if (condition?.phase === 'stalled') return condition;
  const fate = entry.leaving ? fateOf(entry) : undefined;
  if (fate?.type === 'offered') return conditionOfOffer(fate);
  if (fate?.type === 'unwanted')
    return isFrozen(object)
      ? {
          phase: 'stalled',
          reason: 'Frozen',
          message: 'It has been removed, and is pruned once it is unfrozen.',
        }
      : { phase: 'reconciling', reason: 'Pruning', message: 'Being deleted.' };
  const reports = hasStatus(entry.kind);
  if (object && (!reports || condition?.phase === 'ready' || condition?.phase === 'held')) return undefined;
  const message = object ? 'No status yet.' : 'Missing.';
  return condition ?? { phase: 'reconciling', reason: 'Pending', message };
}

function firstOf<T>(all: readonly T[], describe: (one: T) => string): string {
  const more = all.length > MOST_NAMED ? ` and ${all.length - MOST_NAMED} more` : '';
  return all.slice(0, MOST_NAMED).map(describe).join(', ') + more;
}

/** A source is Ready when what it applied is. What an operator has stopped or frozen counts as that. */
export function progressOf(
  inventory: readonly InventoryEntry[],
  revision: string | undefined,
  holdings: Holdings,
): Progress {
  const applied = `Applied ${shortRevision(revision)}`;
  // A source may declare itself, and cannot wait for its own readiness.
  const isSource = ({ kind }: InventoryEntry): boolean => SOURCE_KINDS.some(({ name }) => name === kind);
  const open = inventory
    .filter((entry) => !isSource(entry) || entry.leaving)
    .flatMap((entry) => {
      const condition = conditionOfEntry(entry, holdings);
      return condition ? { id: idOf(entry), ...condition } : [];
    });
  const stalled = open.find(({ phase }) => phase === 'stalled');
  if (stalled) {
    const message = `${applied}, but ${stalled.id} is stalled: ${stalled.message}`;
    return { phase: 'stalled', reason: 'ObjectStalled', message };
  }
  if (open.length > 0) {
    const cause = (message: string): string => shorten(oneLine(message).replace(/\.$/, ''), LONGEST_CAUSE);
    return {
      phase: 'reconciling',
      reason: 'Progressing',
      message: `${applied}; waiting for ${firstOf(open, ({ id, message }) => `${id} (${cause(message)})`)}.`,
      waiting: { revision, names: String(open.slice(0, MOST_NAMED).map(({ id }) => id)) },
    };
  }
  const moves = inventory.flatMap((entry) => {
    const fate = entry.leaving && holdings.fateOf(entry);
    return fate && fate.type === 'moving' ? `${idOf(entry)} is moving to ${fate.to}` : [];
  });
  const count = plural(inventory.length - moves.length, 'object');
  const pauses = inventory.flatMap((entry) =>
    (holdings.lookup(entry) as Service | undefined)?.status?.rollout?.state === 'paused'
      ? `the rollout of ${idOf(entry)} is paused`
      : [],
  );
  const notes = [moves, pauses].flatMap((all) => (all.length > 0 ? `; ${firstOf(all, String)}` : []));
  return { phase: 'ready', reason: 'Applied', message: `${applied}: ${count}${notes.join('')}.` };
}

/**
 * A status holds the whole inventory, so it is not written for each step of each object. This holds back
 * a new sentence about the same wait, and nothing else.
 */
export class ProgressPacer {
  /** When the sentence that has been held back is due. */
  dueAt = Number.POSITIVE_INFINITY;
  #told: { progress: Progress; at: number; gapMs: number } | undefined;

  /** Gives what to publish. */
  pace(progress: Progress, now: number): Progress {
    const told = this.#told;
    const [before, after] = [told?.progress.waiting, progress.waiting];
    this.dueAt = Number.POSITIVE_INFINITY;
    if (!told || !before || !after || before.revision !== after.revision) {
      this.#told = { progress, at: now, gapMs: FIRST_GAP_MS };
      return progress;
    }
    if (progress.message === told.progress.message) return progress;
    const longest = LONGEST_GAP_MS[before.names === after.names ? 'forOtherWords' : 'forOtherNames'];
    const gapMs = Math.min(told.gapMs, longest);
    if (now < told.at + gapMs) {
      this.dueAt = told.at + gapMs;
      return told.progress;
    }
    this.#told = { progress, at: now, gapMs: gapMs * 2 };
    return progress;
  }
}
