import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { dirname } from 'node:path';
import { stringify } from 'yaml';

export const config = (name, data = { key: 'base' }, metadata = {}) => ({
  apiVersion: 'kedge/v1',
  kind: 'Config',
  metadata: { name, ...metadata },
  spec: { data },
});

/** Several documents in one file. */
export const documents = (...values) => values.map((value) => stringify(value)).join('---\n');

/** An entry of `patches` with the patch inline. */
export const inline = (patch, target) => ({ patch: stringify(patch), target });

/** A file is text, bytes, a value to write as YAML, `{ linkTo }`, or null to remove it. */
export function writeFiles(box, files, folder = '.') {
  for (const [file, content] of Object.entries(files)) {
    const name = `${folder}/${file}`;
    const isRaw = typeof content === 'string' || Buffer.isBuffer(content);
    if (content === null || content.linkTo) rmSync(box.path(name), { recursive: true, force: true });
    else box.write(name, isRaw ? content : stringify(content));
    if (!content?.linkTo) continue;
    mkdirSync(dirname(box.path(name)), { recursive: true });
    symlinkSync(content.linkTo, box.path(name));
  }
}
