import type { BuildOptions } from 'esbuild';

const REQUIRE_FOR_COMMONJS = `import { createRequire as __createRequire } from 'node:module';
const require = __createRequire(import.meta.url);`;

/** Paths are relative to the project's folder. */
export const BUNDLE_OPTIONS = {
  entryPoints: { kedge: 'bin/kedge.ts', guard: 'bin/guard.ts', client: 'src/client/index.ts' },
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  minifyWhitespace: true,
  lineLimit: 200,
  // lmdb is native, and the other three read files of their own packages.
  external: ['lmdb', '@grpc/proto-loader', '@grpc/reflection', 'grpc-health-check'],
  banner: { js: REQUIRE_FOR_COMMONJS },
  logLevel: 'warning',
} satisfies BuildOptions;
