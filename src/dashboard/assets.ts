import { readFileSync } from 'node:fs';

export interface Asset {
  type: string;
  body: Buffer;
}

const FILES = [
  ['/', 'index.html', 'text/html'],
  ['/main.js', 'main.js', 'text/javascript'],
  ['/style.css', 'style.css', 'text/css'],
  ['/icon.svg', 'icon.svg', 'image/svg+xml'],
] as const;

/** The built page, by the path of each URL. No request ever names a file. */
export function loadAssets(): Map<string, Asset> {
  // This code runs from dist/program.js.
  const read = (file: string): Buffer => readFileSync(new URL(`dashboard/${file}`, import.meta.url));
  return new Map(
    FILES.map(([path, file, type]) => [path, { type: `${type}; charset=utf-8`, body: read(file) }]),
  );
}
