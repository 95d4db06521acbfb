import type { Manifest } from '../../../../crds/meta.js';
import type { ConvertOptions } from '../../../compose/convert/stack.js';
import { importProject } from '../../../compose/import.js';
import { Report } from '../../../compose/report.js';
import { formatDiagnostic } from '../../../manifest/document.js';
import { writeYamlDocuments } from '../../../manifest/write.js';
import { oneLine } from '../../../util/text.js';
import type { Cli } from '../../context.js';
import { assertUsable, checkDecoded } from '../../files.js';
import { tell, write } from '../../output/terminal.js';

interface ImportOptions extends ConvertOptions {
  fromEnvFile?: string[];
  profile?: string[];
  projectName?: string;
}

export async function importCompose(cli: Cli, files: string[], options: ImportOptions): Promise<void> {
  const report = new Report();
  const documents = importProject(
    { ...options, files, env: cli.env, envFiles: options.fromEnvFile, profiles: options.profile },
    report,
  );
  const loaded = await checkDecoded(cli, { documents, diagnostics: report.diagnostics });
  assertUsable(loaded, files, '; nothing was printed');
  const manifests = documents.map(({ value }) => value as Manifest);
  // In the output too, for whoever reads it once the terminal has scrolled.
  const notes = loaded.diagnostics.map((diagnostic) => `# ${oneLine(formatDiagnostic(diagnostic))}\n`);
  write(notes.join('') + writeYamlDocuments(manifests));
  if (!options.redact && manifests.some(({ kind }) => kind === 'Secret'))
    tell('the Secrets in the output hold their values; for a copy to keep in Git, add --redact');
}
