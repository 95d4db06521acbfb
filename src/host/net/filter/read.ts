import { text } from 'node:stream/consumers';
import { oneLine } from '../../../util/text.js';
import { spawnCommand } from '../../process/spawn.js';
import { findTool } from '../../system/tools.js';
import { parseIptables } from './iptables.js';
import { parseNftables } from './nftables.js';
import type { Filter } from './ruleset.js';

/** Nothing if the tool is not installed. */
async function outputOf(tool: string, ...args: string[]): Promise<string | undefined> {
  const program = findTool(tool);
  if (!program) return undefined;
  const { child, exited } = spawnCommand({ argv: [program, ...args] }, ['ignore', 'pipe', 'pipe']);
  const outputs = [child.stdout, child.stderr].map((stream) => (stream ? text(stream) : ''));
  const [{ code }, stdout, stderr = ''] = await Promise.all([exited, ...outputs]);
  if (code !== 0) throw new Error(`${tool}: ${oneLine(stderr).trim()}`);
  return stdout;
}

/** What filters the incoming packets of one family. It needs root, and gives nothing if neither tool is installed. */
export async function readFilters(isV6: boolean): Promise<Filter[] | undefined> {
  const [tool, family] = isV6 ? (['ip6tables', 'ip6'] as const) : (['iptables', 'ip'] as const);
  const [saved, json] = await Promise.all([
    outputOf(`${tool}-save`),
    outputOf('nft', '--json', 'list', 'ruleset'),
  ]);
  if (saved === undefined && json === undefined) return undefined;
  const ofIptables = parseIptables(tool, saved ?? '');
  // nft lists iptables' table too, but cannot say what its matches are.
  const isListedTwice = ({ table, entry }: Filter): boolean =>
    ofIptables.length > 0 && table === `${family} filter` && entry === 'INPUT';
  const ofNftables = (json ? parseNftables(json) : []).filter(
    (filter) => ['inet', family].includes(filter.table.split(' ')[0] ?? '') && !isListedTwice(filter),
  );
  return [...ofIptables, ...ofNftables];
}
