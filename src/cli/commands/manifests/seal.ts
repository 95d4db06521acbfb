import { readFileSync } from 'node:fs';
import { type DataSpec, dataKeys, secretKind } from '../../../../crds/data.js';
import type { Manifest } from '../../../../crds/meta.js';
import { valueOfKey } from '../../../config/language/data.js';
import { describeObject } from '../../../config/language/object-path.js';
import { invalid } from '../../../errors.js';
import { decodeText } from '../../../manifest/text.js';
import { writeIniDocuments, writeYamlDocuments } from '../../../manifest/write.js';
import { seal, sealedPlace } from '../../../secrets/seal.js';
import { type Cli, UsageError } from '../../context.js';
import { loadFiles } from '../../files.js';
import type { FileOptions } from '../../options.js';
import { print } from '../../output/terminal.js';

interface SealOptions extends Partial<FileOptions> {
  publicKey?: string;
  printKey?: boolean;
  output: 'yaml' | 'ini';
}

function sealed(manifest: Manifest, clusterKey: string): Manifest {
  if (manifest.kind !== secretKind.name)
    throw invalid(`${describeObject(manifest)} is not a Secret; only Secrets are sealed`);
  const { data, binaryData, sealedData, ...rest }: DataSpec = manifest.spec;
  const clear = { data, binaryData };
  const entries = dataKeys(clear).map((key) => {
    const value = valueOfKey(clear, key) ?? Buffer.alloc(0);
    if (value.toString().startsWith('crypt:'))
      throw invalid(
        `${describeObject(manifest)}: ${key} is encrypted by OpenSVC; apply it, and seal what \`decode\` gives`,
      );
    return [key, seal(value, sealedPlace(manifest, key), clusterKey)];
  });
  return { ...manifest, spec: { ...rest, sealedData: { ...sealedData, ...Object.fromEntries(entries) } } };
}

export async function sealSecrets(
  cli: Cli,
  { file, name, publicKey, printKey, output }: SealOptions,
): Promise<void> {
  if (!file === !printKey) throw new UsageError('give either -f with Secrets to seal, or --print-key');
  const clusterKey = publicKey
    ? decodeText(readFileSync(publicKey))
    : (await (await cli.client()).access.getPublicKeys({})).sealKey;
  if (!file) return print(clusterKey.trimEnd());
  const manifests = (await loadFiles(cli, { file, name })).manifests.map((manifest) =>
    sealed(manifest, clusterKey),
  );
  print(output === 'ini' ? writeIniDocuments(manifests) : writeYamlDocuments(manifests));
}
