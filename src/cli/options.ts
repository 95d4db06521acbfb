import { type Command, InvalidArgumentError, Option } from 'commander';
import { nameSchema } from '../../crds/meta.js';
import { parseAddress } from '../config/language/address.js';
import { parseDuration } from '../config/language/converters.js';
import { messageOf } from '../errors.js';
import { quoted } from '../util/text.js';
import { UsageError } from './context.js';

// Options that several commands share.

export const DEFAULT_WAIT_MS = 5 * 60_000;

export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

export function durationArgument(text: string): number {
  try {
    return parseDuration(text);
  } catch (error) {
    throw new InvalidArgumentError(messageOf(error));
  }
}

/** A while ago, or a date and time, which is local unless it has a zone. Gives it on the wall clock. */
export function sinceArgument(text: string): number {
  if (!/^\d{4}-/.test(text)) return Date.now() - durationArgument(text);
  const [, date, time = '00:00'] = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d\S*))?$/.exec(text) ?? [];
  const ms = Date.parse(`${date}T${time}`);
  // The parser would take February 31 for a day in March.
  if (Number.isNaN(ms) || !new Date(`${date}Z`).toISOString().startsWith(`${date}`))
    throw new InvalidArgumentError('Expected a duration such as 2h, or a time such as 2027-03-01T14:00Z.');
  return ms;
}

/** For options that narrow an action: an unset variable in a script must not widen it to everything. */
export function nonEmptyArgument(text: string): string {
  if (text.trim() === '') throw new InvalidArgumentError('it is empty; leave the option out to mean all');
  return text;
}

export function countArgument(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('expected a whole number');
  return Number(text);
}

export function listenArgument(text: string): string {
  if (parseAddress(text)?.port === undefined)
    throw new InvalidArgumentError('expected HOST:PORT, such as 127.0.0.1:1217');
  return text;
}

/** A second folder would silently take the place of the first. */
function onlyFolder(text: string, earlier: string | undefined): string {
  if (text === '' || earlier !== undefined) throw new InvalidArgumentError('expected one folder');
  return text;
}

export interface FileOptions {
  file?: string[];
  name?: string;
  kustomize?: string;
}

export const fileOption = (): Option => new Option('-f, --file <path...>', 'files, folders, or - for stdin');
export const kustomizeOption = (): Option =>
  new Option('-k, --kustomize <folder>', 'a folder with a kustomization.yaml')
    .argParser(onlyFolder)
    .conflicts(['file', 'name']);
export const iniNameOption = (): Option =>
  new Option(
    '--name <path>',
    "the object that an INI file holds, where the file's path does not say (web, demo/svc/web)",
  );
/** What a session has chosen in place of the root namespace, as in OpenSVC. */
export function sessionNamespace(): string | undefined {
  const name = process.env.OSVC_NAMESPACE?.trim().toLowerCase();
  if (name && !nameSchema.safeParse(name).success)
    throw new UsageError(`OSVC_NAMESPACE is ${quoted(name)}, which is not the name of a namespace`);
  return name || undefined;
}

export const namespaceOption = (): Option =>
  new Option('-n, --namespace <name>', 'the namespace (default: $OSVC_NAMESPACE, or root)').argParser(
    nonEmptyArgument,
  );
export const allNamespacesOption = (): Option =>
  new Option('-A, --all-namespaces', 'every namespace').conflicts('namespace');
export const timeoutOption = (): Option =>
  new Option('--timeout <duration>', 'how long to wait')
    .argParser(durationArgument)
    .default(DEFAULT_WAIT_MS, '5m');
export const outputOption = (formats: string[]): Option =>
  new Option('-o, --output <format>', 'the output format').choices(formats).default(formats[0]);

export const FORMATS = 'table, json, jsonline, yaml, flat_json, tab=COLUMNS or template=TEXT';

/** The formats of the commands that OpenSVC has too. */
export function withFormats(command: Command): Command {
  return command
    .option('-o, --output <format>', FORMATS)
    .addOption(new Option('--format <format>').hideHelp());
}

/** Those that both spellings of `logs` have. */
export function withLogOptions(command: Command): Command {
  return command
    .option('-f, --follow', 'then print what is added, on whichever node')
    .option('--node <name>', 'only those of this node', nonEmptyArgument)
    .option(
      '--since <when>',
      'only what was written in the last while, such as 2h, or since a time',
      sinceArgument,
    )
    .option('--timestamps', 'show the time of each line, in UTC');
}
