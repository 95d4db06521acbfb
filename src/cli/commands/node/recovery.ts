import { createReadStream } from 'node:fs';
import { describeObject } from '../../../config/language/object-path.js';
import { invalid, KedgeError, messageOf } from '../../../errors.js';
import {
  RestoreOutcome,
  type RestoreResponse,
  type RestoreResult,
} from '../../../gen/kedge/v1/recovery_service.js';
import { writePrivateFile } from '../../../host/system/private-file.js';
import { decodeText } from '../../../manifest/text.js';
import { groupBy } from '../../../util/records.js';
import { formatSize } from '../../../util/text.js';
import { joinPieces, WRONG_PASSPHRASE } from '../../../wire/backup-envelope.js';
import { type Cli, Reported, UsageError } from '../../context.js';
import { formatTable } from '../../output/table.js';
import { print, printJson, tell } from '../../output/terminal.js';

const STDIO = '-';

interface BackupOptions {
  passphraseFile?: string;
}

interface RestoreOptions extends BackupOptions {
  dryRun?: boolean;
  overwrite?: boolean;
  prune?: boolean;
  takeOver?: boolean;
  output: string;
}

function read(file: string): Promise<Buffer> {
  return joinPieces<Buffer>(file === STDIO ? process.stdin : createReadStream(file), (data) => data).catch(
    (error: unknown) => {
      throw error instanceof KedgeError ? error : invalid(`cannot read ${file}: ${messageOf(error)}`);
    },
  );
}

/** As it would be typed again: without a byte-order mark or blanks around it. Nothing if it is not text. */
function typedLine(bytes: Buffer): string | undefined {
  try {
    return decodeText(bytes).split('\n', 1)[0]?.trim();
  } catch {
    return undefined;
  }
}

/** `verbatim` is the first line with all that an editor has added, under which backups exist too. */
async function passphraseIn(file: string | undefined): Promise<{ passphrase?: string; verbatim?: string }> {
  if (file === undefined) return {};
  const [bytes, name] = [await read(file), file === STDIO ? 'stdin' : file];
  const [verbatim] = bytes.toString().split(/\r?\n/, 1);
  const typed = typedLine(bytes);
  const passphrase = typed ?? verbatim;
  if (!passphrase) throw invalid(`there is no passphrase on the first line of ${name}`);
  if (typed === undefined)
    tell(
      `warning: ${name} is not UTF-8 text, so some of its bytes do not count, and the passphrase cannot be typed; use text, such as from \`openssl rand -base64 32\``,
    );
  return { passphrase, verbatim };
}

export async function backup(cli: Cli, file: string, { passphraseFile }: BackupOptions): Promise<void> {
  if (file === STDIO && process.stdout.isTTY)
    throw new UsageError('a backup is not for a terminal; name a file');
  const { passphrase } = await passphraseIn(passphraseFile);
  const bytes = await (await cli.client()).backup({ passphrase });
  if (file === STDIO) return void process.stdout.write(bytes);
  await writePrivateFile(file, bytes).catch((error: unknown) => {
    throw new KedgeError('precondition', `cannot write ${file}: ${messageOf(error)}`);
  });
  const warning = passphrase ? '' : '; it has no passphrase, so whoever reads it has every secret and key';
  tell(`wrote ${file} (${formatSize(bytes.length)})${warning}`);
}

const wordFor = ({ outcome }: RestoreResult): string => outcome.replace('RESTORE_OUTCOME_', '').toLowerCase();

function nameOf({ ref }: RestoreResult): string {
  const { kind = '', name = '', namespace } = ref ?? {};
  return kind === 'Key'
    ? `key/${name}`
    : describeObject({ kind, metadata: { name, namespace: namespace || undefined } });
}

function report(
  { results, node, createdAt, needsOverwrite }: RestoreResponse,
  options: RestoreOptions,
): void {
  const changes = results.filter(({ outcome }) => outcome !== RestoreOutcome.UNCHANGED);
  if (options.output === 'json')
    printJson({
      node,
      createdAt,
      needsOverwrite,
      results: results.map((result) => ({ ...result.ref, outcome: wordFor(result), note: result.note })),
    });
  else print(formatTable(changes.map((result) => [nameOf(result), wordFor(result), result.note])));
  const counts = [...groupBy(results, wordFor)].map(([outcome, { length }]) => `${length} ${outcome}`);
  const summary = `the backup that ${node} made at ${createdAt}: ${counts.join(', ')}`;
  tell(options.dryRun ? `a dry run of ${summary}` : `restored ${summary}`);
  if (options.dryRun && needsOverwrite && !options.overwrite)
    tell('the store has objects, so the restore itself needs --overwrite');
}

export async function restore(cli: Cli, file: string, options: RestoreOptions): Promise<void> {
  const { passphraseFile, dryRun, overwrite, prune, takeOver } = options;
  if (file === STDIO && passphraseFile === STDIO)
    throw new UsageError('stdin can bring the backup or its passphrase, but not both');
  const [{ passphrase, verbatim }, bytes] = [await passphraseIn(passphraseFile), await read(file)];
  const client = await cli.client();
  const under = (passphrase: string | undefined): Promise<RestoreResponse> =>
    client.restore(bytes, { passphrase, dryRun, overwrite, prune, takeOver });
  const response = await under(passphrase).catch((error: unknown) => {
    if (verbatim === passphrase || messageOf(error) !== WRONG_PASSPHRASE) throw error;
    return under(verbatim);
  });
  report(response, options);
}

export async function renew(cli: Cli, { node: named }: { node?: string }): Promise<void> {
  const client = await cli.client();
  const { members } = await client.cluster.describe({ isBrief: true });
  // A lone node is asked too, and says why it has none.
  const nodes = named || members.length === 0 ? [named] : members.map(({ name }) => name);
  let hasFailed = false;
  for (const node of nodes) {
    try {
      const renewed = await client.recovery.renewCertificate({ node });
      print(`the certificate of ${renewed.node} now lasts until ${renewed.expiresAt}`);
    } catch (error) {
      if (nodes.length === 1) throw error;
      tell(`error: ${node}: ${messageOf(error)}`);
      hasFailed = true;
    }
  }
  if (hasFailed) throw new Reported();
}
