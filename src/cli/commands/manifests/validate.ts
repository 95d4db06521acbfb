import { describeObject } from '../../../config/language/object-path.js';
import { type Cli, Reported } from '../../context.js';
import { loadFiles } from '../../files.js';
import type { FileOptions } from '../../options.js';
import { print, tell } from '../../output/terminal.js';

export async function validate(cli: Cli, options: FileOptions & { strict?: boolean }): Promise<void> {
  const { manifests, documents, diagnostics } = await loadFiles(cli, options);
  if (options.strict && diagnostics.length > 0) {
    tell('with --strict, a warning is a failure');
    throw new Reported();
  }
  const warned = new Set(diagnostics.map(({ file, declaredIn }) => declaredIn ?? file));
  const condition = (index: number): string =>
    warned.has(documents[index]?.file ?? '') ? 'is valid, with warnings' : 'is valid';
  print(manifests.map((manifest, index) => `${describeObject(manifest)} ${condition(index)}`).join('\n'));
}
