import type { KedgeObject } from '../../crds/meta.js';
import { type KedgeClient, refOf } from '../client/client.js';
import { KedgeError } from '../errors.js';
import { Action, type ActRequest } from '../gen/kedge/v1/action_service.js';
import { TimedOut, withDeadline } from '../util/time.js';
import { nameOf } from './each-object.js';
import { LogPrinter } from './output/log-printer.js';
import { tell } from './output/terminal.js';
import { explainStatus } from './waiting.js';

/** Sends one order. Kedge's own lines go to stderr, and what resources print goes to stdout. */
export async function sendOrder(
  client: KedgeClient,
  object: KedgeObject,
  request: Partial<ActRequest>,
  { limitMs, isOneOfMany }: { limitMs: number; isOneOfMany: boolean },
): Promise<void> {
  const prefix = isOneOfMany ? `${nameOf(object)} ` : '';
  // A log is known to the printers as `NODE SOURCE`, where the node is empty unless there are several.
  const own = new LogPrinter((log) => prefix + log.replace(/\S+$/, ''), process.stderr);
  const output = new LogPrinter((log) => (isOneOfMany || log.includes(' ') ? `${prefix}${log} | ` : ''));
  try {
    await withDeadline(limitMs || Number.POSITIVE_INFINITY, undefined, async (signal) => {
      for await (const { logSource: source, logData: data, logNode, warnings } of client.actions.act(
        { ...request, ref: refOf(object) },
        { signal },
      )) {
        for (const warning of warnings) tell(`warning: ${warning}`);
        if (source)
          (source.includes('#') ? output : own).print([
            { source: logNode ? `${logNode} ${source}` : source, data },
          ]);
      }
    });
  } catch (error) {
    if (!(error instanceof TimedOut)) throw error;
    tell(explainStatus((await client.find(refOf(object))) ?? object));
    throw new KedgeError(
      'timeout',
      `${error.message}; ${request.action === Action.RUN || request.action === Action.SYNC ? 'the run goes on' : 'the order still stands'}`,
    );
  } finally {
    output.flush();
    own.flush();
  }
}
