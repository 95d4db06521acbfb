// Keeps a PostgreSQL database, a role and a Secret in being for each Database. The PG* variables name the server.
import { randomBytes } from 'node:crypto';
import { type Context, defineKind, type ObjectOf, runController, z } from 'kedge/controller';
import pg from 'pg';

const kind = defineKind({
  group: 'example.org',
  kind: 'Database',
  shortNames: ['db'],
  spec: z.object({
    connections: z.int().min(1).default(20).describe('The most that its role may have open.'),
    drop: z.boolean().default(false).describe('Destroy the data when this object is deleted.'),
  }),
  status: z.object({ database: z.string() }),
  columns: [{ name: 'Database', type: 'string', jsonPath: '.status.database' }],
});
type Database = ObjectOf<typeof kind>;

/** The comment on the roles that this controller has made. It touches no other. */
const MARK = 'kept by Kedge';
const LONGEST_NAME = 63;
const timeouts = { connectionTimeoutMillis: 5000, query_timeout: 30_000 };
const server = new pg.Pool({ ...timeouts, allowExitOnIdle: true }).on('error', () => {});
const { escapeIdentifier: id, escapeLiteral: text } = pg;

const nameOf = ({ metadata }: Database): string => `${metadata.namespace}_${metadata.name}`;

async function lookUp(name: string): Promise<{ mark?: string; connections?: number; owner?: string }> {
  const { rows } = await server.query(
    `select coalesce(shobj_description(r.oid, 'pg_authid'), r.rolname) as mark, r.rolconnlimit as connections,
      (select pg_get_userbyid(datdba) from pg_database where datname = $1) as owner
    from (select) as one left join pg_roles r on r.rolname = $1`,
    [name],
  );
  return rows[0];
}

/** Stored before it is used, so that a crash never leaves a role whose password nobody has. */
async function passwordOf(database: Database, { readKey, own }: Context): Promise<string> {
  const [name, user] = [database.metadata.name, nameOf(database)];
  const password = (await readKey('Secret', name, 'password')) ?? randomBytes(24).toString('base64url');
  await own({ kind: 'Secret', metadata: { name }, spec: { data: { user, password, database: user } } });
  return password;
}

async function canLogIn(user: string, password: string): Promise<boolean> {
  const client = new pg.Client({ ...timeouts, user, password, database: user }).on('error', () => {});
  const isIn = await client.connect().then(Boolean, () => false);
  await client.end();
  return isIn;
}

await runController({
  kind,
  reads: ['Secret'],
  resyncMs: 10_000,

  async reconcile(database, context) {
    const [name, { connections }] = [nameOf(database), database.spec];
    if (name.length > LONGEST_NAME) return { phase: 'stalled', message: `${name} is too long a name.` };
    const found = await lookUp(name);
    if ((found.mark ?? MARK) !== MARK || (found.owner ?? name) !== name)
      return { phase: 'stalled', reason: 'Taken', message: `${name} exists, and Kedge did not make it.` };
    const password = await passwordOf(database, context);
    if (!found.mark)
      await server.query(`create role ${id(name)}; comment on role ${id(name)} is ${text(MARK)}`);
    if (!found.owner) {
      await server.query(`create database ${id(name)} owner ${id(name)}`);
      context.record('Created', `Created the database ${name}.`);
    }
    if (found.connections !== connections || !(await canLogIn(name, password))) {
      await server.query(`revoke all on database ${id(name)} from public`);
      await server.query(
        `alter role ${id(name)} login password ${text(password)} connection limit ${connections}`,
      );
    }
    return { message: `The Secret ${database.metadata.name} opens ${name}.`, status: { database: name } };
  },

  async finalize(database) {
    const name = nameOf(database);
    const { mark, owner } = await lookUp(name);
    if (mark !== MARK) return;
    if (database.spec.drop && owner === name) await server.query(`drop database ${id(name)} with (force)`);
    await server.query(database.spec.drop ? `drop role ${id(name)}` : `alter role ${id(name)} nologin`);
  },
});
