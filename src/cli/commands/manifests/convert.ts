import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Manifest } from '../../../../crds/meta.js';
import { hasCode, KedgeError } from '../../../errors.js';
import { iniFileOf, writeIni } from '../../../manifest/ini-object.js';
import { toYaml, writeIniDocuments, writeYamlDocuments } from '../../../manifest/write.js';
import type { Cli } from '../../context.js';
import { loadFiles } from '../../files.js';
import type { FileOptions } from '../../options.js';
import { print, printJson, tell } from '../../output/terminal.js';

type Format = 'yaml' | 'json' | 'ini';

const WRITERS: Record<Format, (manifest: Manifest) => string> = {
  yaml: toYaml,
  json: (manifest) => `${JSON.stringify(manifest, null, 2)}\n`,
  ini: writeIni,
};

function writeTree(manifests: readonly Manifest[], format: Format, folder: string): void {
  const files = manifests.map((manifest) => {
    const name = iniFileOf(manifest).replace(/conf$/, format === 'ini' ? 'conf' : format);
    return { path: join(folder, name), text: WRITERS[format](manifest) };
  });
  for (const { path, text } of files) {
    mkdirSync(dirname(path), { recursive: true });
    try {
      writeFileSync(path, text, { flag: 'wx' });
    } catch (error) {
      throw hasCode(error, 'EEXIST')
        ? new KedgeError('already-exists', `${path} exists already; choose an empty folder`)
        : error;
    }
    print(path);
  }
}

export async function convert(
  cli: Cli,
  options: FileOptions & { output: Format; outDir?: string },
): Promise<void> {
  const { manifests } = await loadFiles(cli, options);
  if (options.outDir) return writeTree(manifests, options.output, options.outDir);
  if (options.output === 'json')
    return printJson(manifests.length === 1 ? manifests[0] : { items: manifests });
  if (options.output === 'yaml') return print(writeYamlDocuments(manifests));
  print(writeIniDocuments(manifests));
  if (manifests.length > 1) tell('an INI file holds one object; --out-dir writes each to a file of its own');
}
