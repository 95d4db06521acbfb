import type { Cli } from '../context.js';
import { type LogsOptions, printLogs } from '../service-logs.js';
import { type Selection, selectedOfKinds } from './selection.js';

export async function logs(cli: Cli, options: Selection & LogsOptions): Promise<void> {
  await printLogs(await cli.client(), await selectedOfKinds(cli, options, ['svc', 'vol'], 'logs'), options);
}
