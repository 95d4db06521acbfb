import type { BuildOptions } from 'esbuild';

const REQUIRE_FOR_COMMONJS = `import { createRequire as __createRequire } from 'node:module';
const require = __createRequire(import.meta.url);`;

const COMMON = {
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20.19',
  minifyWhitespace: true,
  lineLimit: 200,
  // lmdb is native, and the next three read files of their own packages. Nothing asks pg for pg-native.
  external: ['lmdb', '@grpc/proto-loader', '@grpc/reflection', 'grpc-health-check', 'pg-native'],
  logLevel: 'warning',
} satisfies BuildOptions;

/** Paths are relative to the project's folder. */
export const BUNDLES: BuildOptions[] = [
  { ...COMMON, entryPoints: { kedge: 'bin/kedge.ts' } },
  {
    ...COMMON,
    entryPoints: {
      guard: 'bin/guard.ts',
      collector: 'bin/collector.ts',
      probe: 'bin/probe.ts',
      client: 'src/client/index.ts',
    },
    banner: { js: REQUIRE_FOR_COMMONJS },
  },
  // The user's schemas and the kit's must be of one zod.
  {
    ...COMMON,
    entryPoints: { controller: 'src/kit/index.ts' },
    external: [...COMMON.external, 'zod'],
    banner: { js: REQUIRE_FOR_COMMONJS },
  },
  // In the form that src/cli/launcher.ts runs. What is imported dynamically is evaluated only then.
  {
    ...COMMON,
    entryPoints: { program: 'bin/program.ts' },
    format: 'cjs',
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': 'programUrl' },
    banner: { js: '(function (require, programUrl) {' },
    footer: { js: '})' },
  },
];
