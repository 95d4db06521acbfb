import { createTwoFilesPatch } from 'diff';
import type { KedgeObject } from '../../../../crds/meta.js';
import { describeObject } from '../../../config/language/object-path.js';
import { sameSpec } from '../../../config/language/sections.js';
import { toYaml } from '../../../manifest/write.js';
import { isRecord, own } from '../../../util/records.js';
import { type Cli, Reported } from '../../context.js';
import { loadFiles, submit } from '../../files.js';
import type { FileOptions } from '../../options.js';
import { print, printable } from '../../output/terminal.js';

function declaredPart({ apiVersion, kind, metadata, spec }: KedgeObject): object {
  const { name, namespace, labels, annotations } = metadata;
  return { apiVersion, kind, metadata: { name, namespace, labels, annotations }, spec };
}

/** `stored` in the order and spelling of `declared`, so that only real differences show. */
function alignedWith(declared: unknown, stored: unknown): unknown {
  if (!isRecord(declared) || !isRecord(stored)) return sameSpec(declared, stored) ? declared : stored;
  const keys = new Set([
    ...Object.keys(declared).filter((key) => Object.hasOwn(stored, key)),
    ...Object.keys(stored),
  ]);
  return Object.fromEntries([...keys].map((key) => [key, alignedWith(own(declared, key), stored[key])]));
}

export async function diff(cli: Cli, options: FileOptions & { exitCode?: boolean }): Promise<void> {
  const loaded = await loadFiles(cli, options);
  const changed = (await submit(await cli.client(), loaded, { dryRun: true })).filter(
    ({ outcome }) => outcome !== 'unchanged',
  );
  for (const { object, previous } of changed) {
    const name = describeObject(object);
    const after = declaredPart(object);
    const before = previous ? toYaml(alignedWith(after, declaredPart(previous))) : '';
    const patch = createTwoFilesPatch(
      `stored/${name}`,
      `file/${name}`,
      before,
      toYaml(after),
      undefined,
      undefined,
      { context: 3 },
    );
    print(printable(patch.replace(/^=+\n/, '')));
  }
  if (options.exitCode && changed.length > 0) throw new Reported();
}
