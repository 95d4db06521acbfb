// Holds the layout to its rules (docs/architecture.md). Usage: check-imports.ts [project folder]
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

const LAYERS = ['bin', 'controllers', 'src', 'crds'];

/** Who may not import what, beyond the order of the layers. */
const BANS: { from: RegExp; to: RegExp; why: string }[] = [
  { from: /^(?!src\/host\/)/, to: /^(node:)?child_process$/, why: 'only src/host spawns processes' },
  {
    from: /^src\/(cli|client|doctor)\//,
    to: /^src\/(store|runtime|operations|api|daemon)\//,
    why: 'the CLI reaches state only through the client',
  },
  {
    from: /^src\/dashboard\//,
    to: /^src\/(store|runtime|operations|api|daemon)\//,
    why: 'the dashboard reaches state only through the client',
  },
  {
    from: /^src\/dashboard\/page\//,
    to: /^(?!src\/dashboard\/(page\/|protocol\.ts$))/,
    why: 'the page runs in a browser, and shares only the protocol',
  },
  {
    from: /^src\/(drivers|host)\//,
    to: /^src\/(store|runtime|operations|api|daemon|client|cli)\//,
    why: 'a driver knows its keywords and the host, never the store',
  },
  {
    from: /^src\/operations\//,
    to: /^(@grpc\/|src\/(api|client|wire)\/)/,
    why: 'an operation knows nothing of the transport',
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

type Graph = Map<string, Map<string, string>>;

/**
 * An import links two entries, files or folders, of the deepest folder that holds both of its ends. Each link keeps
 * one import as its example.
 */
function linksBetweenSiblings(imports: Map<string, string[]>): Graph {
  const graph: Graph = new Map();
  for (const [file, targets] of imports) {
    for (const target of targets.filter((path) => imports.has(path))) {
      const [from, to] = [file.split('/'), target.split('/')];
      const depth = from.findIndex((part, index) => part !== to[index]) + 1;
      const [user, used] = [from.slice(0, depth).join('/'), to.slice(0, depth).join('/')];
      graph.set(user, (graph.get(user) ?? new Map()).set(used, `${file} imports ${target}`));
    }
  }
  return graph;
}

function cycles(graph: Graph): string[] {
  const found: string[] = [];
  const cleared = new Set<string>();
  const visit = (entry: string, trail: string[]): void => {
    if (cleared.has(entry)) return;
    if (trail.includes(entry)) {
      const cycle = [...trail.slice(trail.indexOf(entry)), entry];
      const examples = cycle.slice(1).map((used, index) => graph.get(cycle[index] ?? '')?.get(used));
      found.push(`import cycle: ${cycle.join(' > ')} (${examples.join('; ')})`);
      return;
    }
    for (const used of graph.get(entry)?.keys() ?? []) visit(used, [...trail, entry]);
    cleared.add(entry);
  };
  for (const entry of graph.keys()) visit(entry, []);
  return found;
}

const root = process.argv[2] ?? '.';
const files = LAYERS.flatMap((layer) =>
  readdirSync(join(root, layer), { recursive: true, encoding: 'utf8' }).map((name) => join(layer, name)),
).filter((file) => file.endsWith('.ts') && !file.startsWith('src/gen/'));
const imports = new Map(files.map((file) => [file, importsOf(root, file)]));
const problems = [
  ...[...imports].flatMap(([file, targets]) => targets.flatMap((target) => violations(file, target))),
  ...cycles(linksBetweenSiblings(imports)),
];
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
