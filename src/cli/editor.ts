import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { KedgeObject } from '../../crds/meta.js';
import { runnableKind } from '../../crds/volume.js';
import { type KedgeClient, refOf } from '../client/client.js';
import { hasCode, KedgeError } from '../errors.js';
import { describeExit, runInteractively } from '../host/process/spawn.js';
import { sameJson } from '../util/records.js';
import { nameOf } from './each-object.js';
import { tell } from './output/terminal.js';

// What the two grammars' `edit` have in common.

interface Draft {
  editor: string | undefined;
  /** Of the file. */
  name: string;
  content: Buffer;
}

/** Opens the content in the user's editor, and saves it if it changed. If that fails, the file is kept. */
export async function editing(
  { editor, name, content }: Draft,
  save: (file: string, reopen: () => Promise<void>) => Promise<void>,
): Promise<void> {
  const folder = mkdtempSync(join(tmpdir(), 'kedge-edit-'));
  const file = join(folder, name);
  const isChanged = (): boolean => !readFileSync(file).equals(content);
  const open = async (): Promise<void> => {
    // As Git does, since the variable may hold arguments.
    const exit = await runInteractively(['/bin/sh', '-c', `${editor || 'vi'} "$1"`, 'editor', file]);
    if (exit.code !== 0)
      throw new KedgeError('precondition', `the editor ${describeExit(exit)}; nothing was stored`);
  };
  writeFileSync(file, content, { mode: 0o600 });
  try {
    await open();
    if (isChanged()) await save(file, open);
    else tell('nothing was changed');
  } catch (error) {
    if (isChanged()) tell(`your version is kept in ${file}`);
    else rmSync(folder, { recursive: true });
    throw error;
  }
  rmSync(folder, { recursive: true });
}

const declared = ({
  spec,
  metadata: { uid, labels, annotations, ownerReferences },
}: KedgeObject): object => ({
  spec,
  uid,
  labels,
  annotations,
  ownerReferences,
});

/** Statuses and orders may change while the editor is open. Only a change to what is declared is a conflict. */
export async function unlessChanged<T>(
  client: KedgeClient,
  original: KedgeObject,
  write: (resourceVersion: string) => Promise<T>,
): Promise<T> {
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
    try {
      return await write(latest.metadata.resourceVersion);
    } catch (error) {
      if (!hasCode(error, 'conflict')) throw error;
    }
  }
}
