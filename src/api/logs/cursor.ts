import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Service } from '../../../crds/service.js';
import { isResourceSection } from '../../config/catalog.js';
import type { ObjectPath } from '../../config/language/object-path.js';
import { sectionsOf, withLayout } from '../../config/language/sections.js';
import { ACTION_LOG, type LogDirectory } from '../../host/logs/log-directory.js';
import type { LogEntry, LogPosition } from '../../host/logs/log-reader.js';
import { toRecords } from '../../host/logs/records.js';
import { TimeMerge } from '../../util/merge-by-time.js';

/** Positions as they cross the network: three numbers for each log. */
export type FlatPositions = Record<string, number>;

export interface Piece {
  source: string;
  data: Buffer;
}

export interface TimedPiece extends Piece {
  timeMs: number;
}

export function logSourcesOf(service: Service): string[] {
  const rids = [...sectionsOf(withLayout(service.spec, service.status?.layout)).keys()].filter(
    isResourceSection,
  );
  return [ACTION_LOG, ...rids];
}

/** A place in each of an object's logs on this node. */
export class LogCursor {
  readonly #positions = new Map<string, LogPosition | undefined>();
  /** Where the next reading of a log stops, so that its last lines are no more than were asked for. */
  readonly #ends = new Map<string, LogPosition | undefined>();

  constructor(
    private readonly logs: LogDirectory,
    private readonly object: ObjectPath,
    flat: FlatPositions = {},
  ) {
    for (const [source, offset] of Object.entries(flat)) {
      const [inode, bornAt = 0] = [flat[`${source} inode`], flat[`${source} born`]];
      if (inode !== undefined) this.#positions.set(source, { inode, bornAt, offset });
    }
  }

  /** Never empty once it has been placed. */
  get positions(): FlatPositions {
    const flat = [...this.#positions].flatMap(([source, position]) =>
      position
        ? [
            [source, position.offset],
            [`${source} inode`, position.inode],
            [`${source} born`, position.bornAt],
          ]
        : [[source, 0]],
    );
    return Object.fromEntries(flat);
  }

  async startAtLastLines(sources: readonly string[], count: number): Promise<void> {
    await this.logs.flush(this.object, sources);
    for (const source of sources) {
      const { start, end } = this.logs.of(this.object, source).reader.lastLines(count);
      this.#positions.set(source, start);
      if (count > 0) this.#ends.set(source, end);
    }
  }

  /** What has been added, log by log. Only the lines of the action log have their times. */
  async *advance(sources: readonly string[]): AsyncGenerator<Piece> {
    await this.logs.flush(this.object, sources);
    for (const source of sources) {
      for await (const entries of this.#read(source)) {
        this.#positions.set(source, entries.at(-1)?.next);
        const data = entries.map((entry) => (source === ACTION_LOG ? toRecords(entry) : entry.data));
        yield { source, data: Buffer.concat(data) };
      }
    }
  }

  /** What has been added at `since` or later, in the order of time. */
  async *advanceInOrder(sources: readonly string[], since: number): AsyncGenerator<TimedPiece[]> {
    await this.logs.flush(this.object, sources);
    const feedOf = async function* (source: string, chunks: AsyncIterable<LogEntry[]>) {
      for await (const chunk of chunks)
        yield { entries: chunk.map(({ time, data, next }) => ({ source, timeMs: time, data, next })) };
    };
    const feeds = sources.map((source) => feedOf(source, this.#read(source, since)));
    for await (const { entries } of new TimeMerge(feeds).batches()) {
      for (const { source, next } of entries) this.#positions.set(source, next);
      const wanted = entries.filter(({ timeMs }) => timeMs >= since);
      if (wanted.length > 0) yield wanted;
    }
  }

  /** Only up to the log's present end, so that a busy one starves no other. */
  async *#read(source: string, since = 0): AsyncGenerator<LogEntry[]> {
    const { reader } = this.logs.of(this.object, source);
    let entries = reader.read(this.#positions.get(source), { since, end: this.#ends.get(source) });
    const end = this.#ends.get(source) ?? (entries.length > 0 ? reader.end() : undefined);
    this.#ends.delete(source);
    for (let last = entries.at(-1); last; last = entries.at(-1)) {
      yield entries;
      await nextTurn();
      entries = reader.read(last.next, { since, end });
    }
  }
}
