import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { describeExit } from '../../host/process/spawn.js';
import { findTool } from '../../host/system/tools.js';
import { oneLine, shorten } from '../../util/text.js';
import { commandOf, type Postgres } from './context.js';
import { OLDEST_VERSION } from './keywords.js';

// Finds and runs PostgreSQL's programs.

const namesIn = (folder: string): string[] => (existsSync(folder) ? readdirSync(folder) : []);

/** Debian's packages, then those of the PostgreSQL project for Red Hat, then whatever is on the PATH. */
function binDirs(): { folder: string; version?: number }[] {
  const onPath = findTool('pg_controldata') ?? findTool('postgres');
  const debian = namesIn('/usr/lib/postgresql').map((name) => ({
    folder: `/usr/lib/postgresql/${name}/bin`,
    version: Number(name),
  }));
  const redHat = namesIn('/usr')
    .filter((name) => /^pgsql-\d+$/.test(name))
    .map((name) => ({ folder: `/usr/${name}/bin`, version: Number(name.slice('pgsql-'.length)) }));
  return [...debian, ...redHat, ...(onPath ? [{ folder: dirname(realpathSync(onPath)) }] : [])];
}

/** The programs of that major version, or else of the newest. */
export async function binDirFor(app: Postgres, version: number | undefined): Promise<string> {
  const { bin_dir } = app.values;
  const present = (bin_dir ? [{ folder: bin_dir }] : binDirs()).filter(({ folder }) =>
    existsSync(join(folder, 'postgres')),
  );
  const found = await Promise.all(
    present.map(async ({ folder, version: known }: { folder: string; version?: number }) => ({
      folder,
      version:
        known ?? Number(/\) (\d+)/.exec(await outputOf(app, [join(folder, 'postgres'), '--version']))?.[1]),
    })),
  );
  const [best] = found
    .filter((one) => (version === undefined ? one.version >= OLDEST_VERSION : one.version === version))
    .sort((a, b) => b.version - a.version);
  if (best) return best.folder;
  const wanted = `PostgreSQL ${version ?? `${OLDEST_VERSION} or later`}`;
  const others =
    found.length > 0 ? `, only ${[...new Set(found.map((one) => one.version))].join(' and ')}` : '';
  throw new Error(
    bin_dir
      ? `${bin_dir} has no ${wanted}${others}`
      : `${wanted} is not installed${others}; it comes with the postgresql${version ? `-${version}` : ''} package`,
  );
}

/** PostgreSQL's own words for what went wrong. */
export function complaintIn(output: string): string {
  const complaints = [
    ...output.matchAll(/(?:FATAL|PANIC|error|fatal):\s+(.*(?:\n.*(?:DETAIL|detail):.*)?)/g),
  ];
  const invalid =
    /LOG:\s+((?:invalid value|unrecognized configuration|syntax error|could not bind|\S+ is outside).*)/.exec(
      output,
    )?.[1];
  const said =
    invalid ??
    complaints.at(-1)?.[1]?.replace(/\n.*(DETAIL|detail):/, ';') ??
    output.trim().split('\n').at(-1);
  return shorten(oneLine(said || 'it does not say why').replace(/\.$/, ''), 400);
}

/** For a program that answers a question. */
export async function outputOf(app: Postgres, argv: readonly string[]): Promise<string> {
  const result = await app.commands.capture(await commandOf(app, argv, { LC_ALL: 'C' }), app.signal);
  if (result.code !== 0)
    throw new Error(`${basename(argv[0] ?? '')} ${describeExit(result)}: ${complaintIn(result.stderr)}`);
  return result.stdout;
}

/** For a program that does work, with its output in the resource's log. */
export async function runProgram(app: Postgres, argv: readonly string[]): Promise<void> {
  const start = await app.output.end();
  const exit = await app.commands.run(await commandOf(app, argv), app.signal);
  if (exit.code !== 0)
    throw new Error(
      `${basename(argv[0] ?? '')} ${describeExit(exit)}: ${complaintIn(await app.output.tailSince(start))}`,
    );
}
