import { parsePath } from '../../config/language/object-path.js';
import type { Usage } from '../../gen/kedge/v1/daemon_service.js';
import { getOrAdd } from '../../util/records.js';
import { compareText } from '../../util/text.js';
import { sleep } from '../../util/time.js';
import type { Cli } from '../context.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { redraw, tell } from '../output/terminal.js';

interface TopOptions extends RenderOptions {
  namespace?: string;
  sortBy: 'cpu' | 'memory';
  watch?: boolean;
}

/** `cpu` is in cores, and `memory` in bytes. */
interface Row {
  path?: string;
  node: string;
  processes: number;
  cpu: number;
  memory: number;
}

const SAMPLE_MS = 1000;

const keyOf = ({ node, path }: Usage): string => `${node} ${path}`;
const secondsOf = ({ cpuSeconds, reapedCpuSeconds }: Usage): number => cpuSeconds + reapedCpuSeconds;

function rowsOf(before: readonly Usage[], after: readonly Usage[]): Row[] {
  const earlier = new Map(before.map((usage) => [keyOf(usage), usage]));
  return after.map((usage) => {
    const { path, node, processes, residentBytes: memory, measuredAtMs } = usage;
    const last = earlier.get(keyOf(usage)) ?? usage;
    const elapsedMs = measuredAtMs > last.measuredAtMs ? measuredAtMs - last.measuredAtMs : SAMPLE_MS;
    // A restart takes the time of the old processes with it.
    const cpu = (Math.max(0, secondsOf(usage) - secondsOf(last)) * 1000) / elapsedMs;
    return { path, node, processes, cpu, memory };
  });
}

function byNode(rows: readonly Row[]): Row[] {
  const totals = new Map<string, Row>();
  for (const row of rows) {
    const total = getOrAdd(totals, row.node, () => ({ node: row.node, processes: 0, cpu: 0, memory: 0 }));
    for (const field of ['processes', 'cpu', 'memory'] as const) total[field] += row[field];
  }
  return [...totals.values()];
}

function draw(rows: readonly Row[], ofNodes: boolean): string {
  const table = [
    ['NAME', 'NODE', 'PROCESSES', 'CPU', 'MEMORY'],
    ...rows.map(({ path, node, processes, cpu, memory }) => [
      path || '(daemon)',
      node,
      String(processes),
      `${(cpu * 100).toFixed(0)}%`,
      `${(memory / 2 ** 20).toFixed(1)}m`,
    ]),
  ];
  return formatTable(table.map((cells) => cells.slice(Number(ofNodes))));
}

export async function top(cli: Cli, what: string | undefined, options: TopOptions): Promise<void> {
  const [render, client, ofNodes] = [rendererFor(options), await cli.client(), /^nodes?$/.test(what ?? '')];
  const { namespace, sortBy, watch } = options;
  const isShown = ({ path, processes }: Row): boolean =>
    processes > 0 && (!namespace || (Boolean(path) && parsePath(path ?? '').namespace === namespace));
  let before = await client.daemon.usage({ allNodes: true });
  do {
    await sleep(SAMPLE_MS);
    const after = await client.daemon.usage({ allNodes: true });
    const shown = rowsOf(before.usages, after.usages).filter(isShown);
    const rows = (ofNodes ? byNode(shown) : shown).sort(
      (a, b) => b[sortBy] - a[sortBy] || compareText(`${a.path} ${a.node}`, `${b.path} ${b.node}`),
    );
    render(
      () => ({ items: rows, unheard: after.unheard }),
      () => {
        if (!watch) return draw(rows, ofNodes);
        redraw(draw(rows, ofNodes));
        return '';
      },
    );
    for (const [node, why] of Object.entries(after.unheard)) tell(`warning: ${node} is not counted: ${why}`);
    before = after;
  } while (watch);
}
