import { messageOf } from '../../errors.js';
import { monotonicNow, sleep } from '../../util/time.js';
import { conninfoOf, REPLICATION_ROLE, type ServerMode, slotOf } from './configuration.js';
import { type Postgres, replicaSetOf } from './context.js';
import { lineageOf } from './data-folder.js';
import { type History, hasLogFrom, newestTimelineIn, parseHistory } from './history.js';
import { credentialsFor } from './run-folder.js';
import { literal, NO_TIME_LIMITS, Session } from './session.js';

/** How long a primary gets to let a replica in, as it may be in the middle of its promotion. */
const PATIENCE_MS = 5000;

/**
 * For the primary's end of the connection. A sender that is told to end first sends its reason, and to a replica
 * that has lost power that blocks. The checkpoint that wants its slot would wait just as long.
 */
const givingUpAfter = (ms: number): string => `-c tcp_user_timeout=${ms}`;

/** What the primary says of itself. */
export interface PrimaryState {
  lineage: string;
  version: number;
  history: History;
  /** pg_rewind goes by the timeline of the last checkpoint, which is the old one just after a promotion. */
  isCheckpointed: boolean;
  hasLogFrom(lsn: number): boolean;
}

interface Answer {
  systemId: string;
  version: number;
  segmentBytes: number;
  checkpointTimeline: number;
  files: string[];
  history: string;
  hasSlot: boolean;
}

const questionFor = (slot: string): string => `
  select (pg_control_system()).system_identifier::text as "systemId",
    current_setting('server_version_num')::int / 10000 as version,
    (pg_control_init()).bytes_per_wal_segment as "segmentBytes",
    (pg_control_checkpoint()).timeline_id as "checkpointTimeline",
    array(select pg_ls_dir('pg_wal', true, false)) as files,
    (select encode(pg_read_binary_file('pg_wal/' || max(name)), 'base64')
      from pg_ls_dir('pg_wal', true, false) name where name ~ '^[0-9A-F]{8}[.]history$') as history,
    exists (select from pg_replication_slots where slot_name = ${literal(slot)} and wal_status <> 'lost') as "hasSlot"`;

/** The primary of one term, as a replica reaches it. */
export class Upstream {
  readonly node: string;
  readonly slot: string;
  /** While a change of `port` rolls out, the primary has another than this node, and a new one has yet to tell which. */
  readonly #ports: number[];

  private constructor(
    private readonly app: Postgres,
    private readonly credentials: Awaited<ReturnType<typeof credentialsFor>>,
  ) {
    const { node, record } = replicaSetOf(app);
    this.#ports = [
      ...new Set([Number(record.bulletin?.properties.port ?? app.values.port), app.values.port]),
    ];
    [this.node, this.slot] = [record.primary ?? '', slotOf(node)];
  }

  static async of(app: Postgres): Promise<Upstream> {
    return new Upstream(app, await credentialsFor(app, replicaSetOf(app).record.term));
  }

  /** For pg_basebackup and pg_rewind. Call only while the server follows nobody, which would use the same files. */
  get conninfo(): string {
    return this.#conninfo({ dbname: 'postgres', options: `${givingUpAfter(120_000)} ${NO_TIME_LIMITS}` });
  }

  get mode(): ServerMode {
    const { term } = replicaSetOf(this.app).record;
    return {
      type: 'following',
      term,
      conninfo: this.#conninfo({ application_name: this.slot, options: givingUpAfter(15_000) }),
      slot: this.slot,
    };
  }

  async inspect(): Promise<PrimaryState> {
    const { signal } = this.app;
    const giveUpAt = monotonicNow() + PATIENCE_MS;
    for (let ms = 20; ; ms = Math.min(ms * 1.2, 500)) {
      try {
        return await this.#ask();
      } catch (error) {
        signal.throwIfAborted();
        if (monotonicNow() > giveUpAt)
          throw new Error(`cannot reach PostgreSQL at ${this.#host} port ${this.#port}: ${messageOf(error)}`);
      }
      this.#ports.reverse();
      await sleep(ms, signal);
    }
  }

  get #port(): number {
    return this.#ports[0] ?? this.app.values.port;
  }

  get #host(): string {
    return replicaSetOf(this.app).record.address ?? '';
  }

  #conninfo(more: Record<string, string>): string {
    const keepalives = {
      keepalives_idle: 5,
      keepalives_interval: 2,
      keepalives_count: 5,
      tcp_user_timeout: 15_000,
    };
    const place = {
      host: this.#host,
      port: this.#port,
      user: REPLICATION_ROLE,
      connect_timeout: 10,
    };
    return conninfoOf({
      ...place,
      ...this.credentials.installFiles(),
      gssencmode: 'disable',
      ...keepalives,
      ...more,
    });
  }

  /** As a replication connection, for which there is room even when clients have taken all others. */
  async #ask(): Promise<PrimaryState> {
    const config = {
      host: this.#host,
      port: this.#port,
      user: REPLICATION_ROLE,
      replication: 'database',
      options: NO_TIME_LIMITS,
      // Its authority signs for this service's nodes alone.
      ssl: { ...this.credentials.tls, checkServerIdentity: () => undefined },
    };
    const session = new Session(config);
    const answer = await session
      .one<Answer>(questionFor(this.slot), this.app.signal)
      .finally(() => session.close());
    if (!answer.hasSlot) throw new Error(`it has no slot ${this.slot} yet`);
    const { files, version, segmentBytes } = answer;
    const newest = newestTimelineIn(files);
    const history = parseHistory(newest, Buffer.from(answer.history, 'base64').toString());
    return {
      lineage: lineageOf(version, answer.systemId),
      version,
      history,
      isCheckpointed: answer.checkpointTimeline === newest,
      hasLogFrom: (lsn) => hasLogFrom(lsn, history, files, segmentBytes),
    };
  }
}
