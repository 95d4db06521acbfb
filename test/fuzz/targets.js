import { readdirSync } from 'node:fs';

const FOLDER = new URL('targets/', import.meta.url);

/** The module of each target, by name. */
export const TARGETS = new Map(
  readdirSync(FOLDER).map((file) => [file.replace(/\.js$/, ''), new URL(file, FOLDER)]),
);
