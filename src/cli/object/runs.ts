import type { Service } from '../../../crds/service.js';
import { RUN_OUTPUT_BYTES, shortRunId } from '../../../crds/task-run.js';
import { type KedgeClient, refOf } from '../../client/client.js';
import { KedgeError } from '../../errors.js';
import type { TaskRun } from '../../gen/kedge/v1/task_service.js';
import { isRecord } from '../../util/records.js';
import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import { formatDuration } from '../../util/time.js';
import { isUnimplemented } from '../../wire/errors.js';
import type { Cli } from '../context.js';
import { forEachObject, nameOf } from '../each-object.js';
import { type RenderOptions, rendererFor } from '../output/render.js';
import { formatTable } from '../output/table.js';
import { tell } from '../output/terminal.js';
import { withSlices } from '../slices.js';
import { type Selection, selectedOfKinds } from './selection.js';
import { localTime } from './status.js';

type Options = Selection & RenderOptions & { rid?: string; node?: string };
type Found = TaskRun & { service: Service };

const HEADER = ['ID', 'RID', 'NODE', 'STARTED', 'DURATION', 'BY', 'EXIT', 'RESULT'];

const dataOf = (run: Found) => ({
  object: nameOf(run.service),
  id: run.id,
  rid: run.rid,
  node: run.node,
  started_at: run.startedAt,
  duration_ms: run.durationMs,
  scheduled: run.isScheduled,
  result: run.result,
  exit_code: run.exitCode,
  signal: run.signal || undefined,
  cause: run.cause || undefined,
});

const resultOf = ({ result, cause }: TaskRun): string => (cause ? `${result}: ${cause}` : result);

function rowOf(run: Found): string[] {
  return [
    shortRunId(run.id),
    run.rid,
    run.node,
    localTime(run.startedAt),
    run.durationMs === undefined ? '-' : formatDuration(run.durationMs),
    run.isScheduled ? 'schedule' : 'hand',
    run.signal || String(run.exitCode ?? '-'),
    resultOf(run),
  ];
}

async function runsOf(client: KedgeClient, service: Service, node: string | undefined): Promise<Found[]> {
  const { runs, unheard } = await client.tasks
    .listRuns({ ref: refOf(service), node })
    .catch((error: unknown) => {
      throw isUnimplemented(error)
        ? new KedgeError('precondition', 'the daemon is too old to keep runs')
        : error;
    });
  for (const [name, why] of Object.entries(unheard))
    tell(`warning: the runs of ${nameOf(service)} on ${name} are missing: ${why}`);
  return runs.map((run) => ({ ...run, service }));
}

function ofTasks(all: Found[], services: Service[], rids: string[] | undefined): Found[] {
  if (!rids) return all;
  const declared = services.flatMap(({ spec }) =>
    Object.keys(isRecord(spec.resources) ? spec.resources : {}),
  );
  const known = [...declared.filter((rid) => rid.startsWith('task#')), ...all.map(({ rid }) => rid)];
  const stranger = rids.find((rid) => !known.includes(rid));
  if (stranger !== undefined)
    throw new KedgeError('not-found', `there is no task ${quoted(stranger)}${didYouMean(stranger, known)}`);
  return all.filter(({ rid }) => rids.includes(rid));
}

function chosenAmong(found: Found[], id: string): Found {
  const [run, another] = id === 'last' ? found.slice(-1) : found.filter((one) => id && one.id.startsWith(id));
  if (another) throw new KedgeError('invalid', `several runs begin with ${quoted(id)}; give more of the id`);
  if (!run)
    throw new KedgeError('not-found', id === 'last' ? 'no run is kept' : `no run ${quoted(id)} is kept`);
  return run;
}

/** Lists the runs of tasks, or with an id prints the output of one. */
export async function runs(cli: Cli, id: string | undefined, options: Options): Promise<void> {
  const render = rendererFor(options);
  const client = await cli.client();
  const selected = await selectedOfKinds(cli, options, ['svc', 'vol'], 'runs');
  const services = (await withSlices(client, selected)) as Service[];
  const { results, finish } = await forEachObject(services, (one) =>
    runsOf(client, one as Service, options.node),
  );
  if (results.length === 0) finish();
  const found = ofTasks(results.flat(), services, options.rid?.split(','));
  found.sort((a, b) => Date.parse(a.startedAt) - Date.parse(b.startedAt));
  if (id === undefined) {
    const object = (name: string): string[] => (services.length > 1 ? [name] : []);
    const rows = found.map((run) => [...object(nameOf(run.service)), ...rowOf(run)]);
    render(found.map(dataOf), () => formatTable([[...object('OBJECT'), ...HEADER], ...rows]));
  } else {
    const run = chosenAmong(found, id);
    const { text, isCut } = await client.tasks.readOutput({
      ref: refOf(run.service),
      node: run.node,
      id: run.id,
    });
    render({ ...dataOf(run), output: text, output_cut: isCut }, () => {
      tell(`${run.rid} on ${run.node} at ${localTime(run.startedAt)}, ${resultOf(run)}`);
      if (isCut) tell(`only the last ${RUN_OUTPUT_BYTES / 1024} KiB of its output are kept`);
      return text;
    });
  }
  finish();
}
