import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { PROJECT } from './sandbox.js';

/** A file of manifests/ with the changes that a user would make, as `{ from: to }`. Each must find its text. */
export function example(name, changes = {}) {
  return Object.entries(changes).reduce(
    (text, [from, to]) => {
      if (!text.includes(from)) throw new Error(`manifests/${name} no longer has "${from}"`);
      return text.replaceAll(from, to);
    },
    readFileSync(join(PROJECT, 'manifests', name), 'utf8'),
  );
}

/** The shell blocks under a heading of a page in docs/. Each begins with a comment that says where it runs. */
export function commandsUnder(page, heading) {
  const sections = readFileSync(join(PROJECT, 'docs', page), 'utf8').split(/^##+ /m);
  const section = sections.find((text) => text.startsWith(`${heading}\n`)) ?? '';
  const blocks = [...section.matchAll(/^```sh\n# on (.+)\n([^`]*)```/gm)];
  if (blocks.length === 0) throw new Error(`docs/${page} has no commands under "${heading}"`);
  return blocks.map(([, place, script]) => ({ place, script }));
}
