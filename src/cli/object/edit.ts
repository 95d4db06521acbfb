import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { KedgeObject, Manifest } from '../../../crds/meta.js';
import { runnableKind } from '../../../crds/volume.js';
import { type KedgeClient, refOf } from '../../client/client.js';
import { isCommentKey } from '../../config/language/comments.js';
import { pathOf } from '../../config/language/object-path.js';
import { hasCode, KedgeError } from '../../errors.js';
import { describeExit, runInteractively } from '../../host/process/spawn.js';
import { writeIni } from '../../manifest/ini-object.js';
import type { Loaded } from '../../manifest/load.js';
import { readSources } from '../../manifest/sources.js';
import { sameJson } from '../../util/records.js';
import type { Cli } from '../context.js';
import { assertUsable, checkDecoded, submit } from '../files.js';
import { tell } from '../output/terminal.js';
import { nameOf, type Selection, selectedObjects, theOnly } from './selection.js';

/** Opens the content in the user's editor, and saves it if it changed. If that fails, the file is kept. */
async function editing(
  cli: Cli,
  name: string,
  content: Buffer,
  save: (file: string) => Promise<void>,
): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'kedge-edit-'));
  const file = join(folder, name);
  const isChanged = (): boolean => !readFileSync(file).equals(content);
  writeFileSync(file, content, { mode: 0o600 });
  try {
    // As Git does, since the variable may hold arguments.
    const exit = await runInteractively([
      '/bin/sh',
      '-c',
      `${cli.env.VISUAL || cli.env.EDITOR || 'vi'} "$1"`,
      'editor',
      file,
    ]);
    if (exit.code !== 0)
      throw new KedgeError('precondition', `the editor ${describeExit(exit)}; nothing was stored`);
    if (isChanged()) await save(file);
    else tell('nothing was changed');
  } catch (error) {
    if (isChanged()) tell(`your version is kept in ${file}`);
    else rmSync(folder, { recursive: true });
    throw error;
  }
  rmSync(folder, { recursive: true });
}

/** Statuses and orders may change while the editor is open. Only a change to what is declared is a conflict. */
async function saveUnlessChanged(client: KedgeClient, original: KedgeObject, loaded: Loaded): Promise<void> {
  const declared = ({ spec, metadata: { uid, labels, annotations } }: KedgeObject): object => ({
    spec,
    uid,
    labels,
    annotations,
  });
  const kept = Object.entries(original.metadata.annotations ?? {}).filter(([key]) => !isCommentKey(key));
  for (;;) {
    const latest = await client.get(refOf(original));
    // A Secret's values are hidden, so only its generation shows that they have changed.
    const isSame =
      sameJson(declared(latest), declared(original)) &&
      (runnableKind(latest.kind) || latest.metadata.generation === original.metadata.generation);
    if (!isSame)
      throw new KedgeError(
        'conflict',
        `${nameOf(original)} was changed by someone else meanwhile; nothing was stored`,
      );
    const manifests = loaded.manifests.map((manifest): Manifest => {
      const annotations = { ...Object.fromEntries(kept), ...manifest.metadata.annotations };
      return {
        ...manifest,
        metadata: { ...manifest.metadata, annotations, resourceVersion: latest.metadata.resourceVersion },
      };
    });
    try {
      await submit(client, { ...loaded, manifests }, { mode: 'edit' });
      return;
    } catch (error) {
      if (!hasCode(error, 'conflict')) throw error;
    }
  }
}

export async function edit(cli: Cli, options: Selection & { key?: string }): Promise<void> {
  const object = theOnly(await selectedObjects(cli, options), 'edit');
  const client = await cli.client();
  const { key } = options;
  if (key !== undefined) {
    const { value: onlyIfValue } = await client.config.readKey({ ref: refOf(object), key });
    return editing(cli, 'value', onlyIfValue, async (file) => {
      await client.config.writeKeys({
        ref: refOf(object),
        writes: [{ key, onlyIfValue, value: readFileSync(file) }],
      });
    });
  }
  await editing(cli, `${object.metadata.name}.conf`, Buffer.from(writeIni(object)), async (file) => {
    const loaded = await checkDecoded(cli, await readSources([file], { iniPath: pathOf(object) }));
    assertUsable(loaded, [file], '; nothing was stored');
    await saveUnlessChanged(client, object, loaded);
  });
}
