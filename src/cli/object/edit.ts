import { readFileSync } from 'node:fs';
import type { KedgeObject, Manifest } from '../../../crds/meta.js';
import { type KedgeClient, refOf } from '../../client/client.js';
import { isCommentKey } from '../../config/language/comments.js';
import { pathOf } from '../../config/language/object-path.js';
import { writeIni } from '../../manifest/ini-object.js';
import type { Loaded } from '../../manifest/load.js';
import { readSources } from '../../manifest/sources.js';
import type { Cli } from '../context.js';
import { editing, unlessChanged } from '../editor.js';
import { assertUsable, checkDecoded, submit } from '../files.js';
import { type Selection, selectedObjects, theOnly } from './selection.js';

async function saveUnlessChanged(client: KedgeClient, original: KedgeObject, loaded: Loaded): Promise<void> {
  const kept = Object.entries(original.metadata.annotations ?? {}).filter(([key]) => !isCommentKey(key));
  await unlessChanged(client, original, (resourceVersion) => {
    const manifests = loaded.manifests.map((manifest): Manifest => {
      const annotations = { ...Object.fromEntries(kept), ...manifest.metadata.annotations };
      return { ...manifest, metadata: { ...manifest.metadata, annotations, resourceVersion } };
    });
    return submit(client, { ...loaded, manifests }, { mode: 'edit' });
  });
}

export async function edit(cli: Cli, options: Selection & { key?: string }): Promise<void> {
  const object = theOnly(await selectedObjects(cli, options), 'edit');
  const client = await cli.client();
  const { key } = options;
  const editor = cli.env.VISUAL || cli.env.EDITOR;
  if (key !== undefined) {
    const { value: onlyIfValue } = await client.config.readKey({ ref: refOf(object), key });
    return editing({ editor, name: 'value', content: onlyIfValue }, async (file) => {
      await client.config.writeKeys({
        ref: refOf(object),
        writes: [{ key, onlyIfValue, value: readFileSync(file) }],
      });
    });
  }
  await editing(
    { editor, name: `${object.metadata.name}.conf`, content: Buffer.from(writeIni(object)) },
    async (file) => {
      const loaded = await checkDecoded(cli, await readSources([file], { iniPath: pathOf(object) }));
      assertUsable(loaded, [file], '; nothing was stored');
      await saveUnlessChanged(client, object, loaded);
    },
  );
}
