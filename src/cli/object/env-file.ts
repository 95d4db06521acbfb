import { parseDotenv } from '../../compose/dotenv.js';
import { readBytes, textOf } from '../../compose/read.js';
import { ComposeFault, Report } from '../../compose/report.js';
import { formatDiagnostic } from '../../manifest/document.js';
import { readBounded, STDIN } from '../../manifest/sources.js';
import { type Cli, Reported } from '../context.js';
import { tell } from '../output/terminal.js';

// `--from-env-file`: one key for each variable of a `.env` file.

export interface KeyValue {
  key: string;
  value: Buffer;
}

/** As with kubectl, no `$` is expanded, since that would cut a password short, and a name counts once. */
function keysIn(text: string, file: string, env: NodeJS.ProcessEnv, report: Report): KeyValue[] {
  const keys = new Map<string, KeyValue>();
  for (const { name, value = env[name], template, place } of parseDotenv(text, file)) {
    if (keys.has(name)) throw new ComposeFault(place, `${name} is given twice; remove one`);
    if (/(?<!\$)\$\{/.test(template ?? ''))
      report.warn(place, `${name} is stored as written; no variable in it is replaced`);
    if (typeof value === 'string') keys.set(name, { key: name, value: Buffer.from(value) });
    else report.warn(place, 'this name has no value here or in the environment, and is left out');
  }
  if (keys.size === 0) throw new ComposeFault({ file }, 'the file sets no variable');
  return [...keys.values()];
}

export async function keysOfEnvFile(cli: Cli, source: string): Promise<KeyValue[]> {
  const piped = source === STDIN ? await readBounded(process.stdin) : undefined;
  const file = piped ? '<stdin>' : source;
  const report = new Report();
  const keys = report.attempt(() => keysIn(textOf(piped ?? readBytes(file), file), file, cli.env, report));
  for (const diagnostic of report.diagnostics) tell(formatDiagnostic(diagnostic));
  if (!keys) throw new Reported();
  return keys;
}
