// Holds the layout to its rules (docs/architecture.md). Usage: check-imports.ts [project folder]
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const LAYERS = ['bin', 'controllers', 'src', 'crds'];

/** Who may not import what, beyond the order of the layers. */
const BANS: { from: RegExp; to: RegExp; why: string }[] = [
  { from: /^(?!src\/host\/)/, to: /^(node:)?child_process$/, why: 'only src/host spawns processes' },
  {
    from: /^src\/(cli|client|doctor)\//,
    to: /^src\/(store|runtime|api|daemon)\//,
    why: 'the CLI reaches state only through the client',
  },
  {
    from: /^src\/dashboard\//,
    to: /^src\/(store|runtime|api|daemon)\//,
    why: 'the dashboard reaches state only through the client',
  },
  {
    from: /^src\/dashboard\/page\//,
    to: /^(?!src\/dashboard\/(page\/|protocol\.ts$))/,
    why: 'the page runs in a browser, and shares only the protocol',
  },
  {
    from: /^src\/(drivers|host)\//,
    to: /^src\/(store|runtime|api|daemon|client|cli)\//,
    why: 'a driver knows its keywords and the host, never the store',
  },
  { from: /^(?!bin\/)/, to: /^src\/drivers\/(pool\/)?registry\.ts$/, why: 'only bin wires the drivers in' },
];

function importsOf(root: string, file: string): string[] {
  const source = readFileSync(join(root, file), 'utf8');
  const statements = source.matchAll(
    /(?:^import\s+|^(?:import|export|\})[^'\n]*\sfrom\s+|\bimport\()'([^']+)'/gm,
  );
  return [...statements].map(([, target = '']) =>
    target.startsWith('.') ? join(dirname(file), target).replace(/\.js$/, '.ts') : target,
  );
}

function violations(file: string, target: string): string[] {
  const layerOf = (path: string): number => LAYERS.indexOf(path.split('/')[0] ?? '');
  const reasons = BANS.filter((ban) => ban.from.test(file) && ban.to.test(target)).map((ban) => ban.why);
  if (layerOf(target) >= 0 && layerOf(target) < layerOf(file)) {
    reasons.push(`imports point down ${LAYERS.join(' > ')}`);
  }
  return reasons.map((why) => `${file} imports ${target}: ${why}`);
}

function cycles(graph: Map<string, string[]>): string[] {
  const found: string[] = [];
  const cleared = new Set<string>();
  const visit = (file: string, trail: string[]): void => {
    if (cleared.has(file)) return;
    if (trail.includes(file)) {
      found.push(`import cycle: ${[...trail.slice(trail.indexOf(file)), file].join(' > ')}`);
      return;
    }
    for (const target of graph.get(file) ?? []) visit(target, [...trail, file]);
    cleared.add(file);
  };
  for (const file of graph.keys()) visit(file, []);
  return found;
}

const root = process.argv[2] ?? '.';
const files = LAYERS.flatMap((layer) =>
  readdirSync(join(root, layer), { recursive: true, encoding: 'utf8' }).map((name) => join(layer, name)),
).filter((file) => file.endsWith('.ts') && !file.startsWith('src/gen/'));
const graph = new Map(files.map((file) => [file, importsOf(root, file)]));
const problems = [
  ...[...graph].flatMap(([file, targets]) => targets.flatMap((target) => violations(file, target))),
  ...cycles(graph),
];
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
