import type { Client, ClientConfig } from 'pg';
import { abortable, withDeadline } from '../../util/time.js';

const QUERY_MS = 10_000;

/** PostgreSQL's code for a server that is starting, recovering or shutting down. */
export const CANNOT_CONNECT_NOW = '57P03';

const optionsOf = (...settings: string[]): string => settings.map((setting) => `-c ${setting}`).join(' ');

/** Those are meant for clients. */
export const NO_TIME_LIMITS = optionsOf('statement_timeout=0', 'lock_timeout=0', 'idle_session_timeout=0');

/** Kedge's own statements wait for no replica, and are not logged with a password. */
export const OWN_OPTIONS = `${NO_TIME_LIMITS} ${optionsOf(
  'synchronous_commit=local',
  'default_transaction_read_only=off',
  'search_path=pg_catalog',
  'log_statement=none',
  'log_min_duration_statement=-1',
  'log_min_error_statement=panic',
  'pg_stat_statements.track_utility=off',
)}`;

/** One connection, which is made when it is first needed and again after any failure. */
export class Session {
  #client: Promise<Client> | undefined;
  #destroy = (): void => {};

  constructor(private readonly config: ClientConfig) {}

  async query<Row>(text: string, signal: AbortSignal, limitMs = QUERY_MS): Promise<Row[]> {
    try {
      return await withDeadline(limitMs, signal, async (limited) => {
        this.#client ??= this.#connect();
        const client = await abortable(this.#client, limited);
        const results = await abortable(client.query(text), limited);
        return ([results].flat().at(-1)?.rows ?? []) as Row[];
      });
    } catch (error) {
      this.close();
      throw error;
    }
  }

  async one<Row>(text: string, signal: AbortSignal, limitMs?: number): Promise<Row> {
    const [row] = await this.query<Row>(text, signal, limitMs);
    if (!row) throw new Error('PostgreSQL gave no answer to a query');
    return row;
  }

  close(): void {
    this.#client = undefined;
    this.#destroy();
  }

  async #connect(): Promise<Client> {
    const { default: pg } = await import('pg');
    const client = new pg.Client({
      database: 'postgres',
      application_name: 'kedge',
      ssl: false,
      ...this.config,
    });
    // With a query under way, that drops the connection. Otherwise it says goodbye, which keeps the log quiet.
    const destroy = (): void => void client.end().catch(() => {});
    this.#destroy = destroy;
    // The next query connects again.
    client.on('error', () => this.#destroy === destroy && this.close());
    await client.connect();
    return client;
  }
}

export const literal = (text: string): string => `E'${text.replace(/['\\]/g, '$&$&')}'`;
