import type { Kind } from '../../../../crds/kind.js';
import type { KedgeObject } from '../../../../crds/meta.js';
import { serviceKind } from '../../../../crds/service.js';
import { type KedgeClient, refOf } from '../../../client/client.js';
import { invalid, KedgeError } from '../../../errors.js';
import { plural } from '../../../util/text.js';
import type { Cli } from '../../context.js';
import { nameOf } from '../../each-object.js';
import type { Schema } from '../../kind-fields.js';
import { fullNameOf } from '../../output/formats.js';
import { tell } from '../../output/terminal.js';
import { type Change, type ChangeOptions, changeAll, choose } from './changing.js';

interface ScaleOptions extends ChangeOptions {
  replicas: number;
  currentReplicas?: number;
}

/** The field of the spec that holds the number of instances. */
interface Count {
  field: string;
  current: number | undefined;
  warning?: string;
}

const KEYWORDS = ['topology', 'scale', 'flex_target', 'flex_min', 'flex_max', 'nodes'];

/** Placement would keep to the bounds in silence, and the command would only seem to have worked. */
function assertWithinBounds(
  service: KedgeObject,
  replicas: number,
  bounds: { least: number; most: number },
): void {
  const isLow = replicas < bounds.least;
  if (!isLow && replicas <= bounds.most) return;
  const [keyword, bound] = isLow ? ['flex_min', bounds.least] : ['flex_max', bounds.most];
  const stop = replicas === 0 ? `, or stop it with \`kedge ${nameOf(service)} stop\`` : '';
  throw invalid(
    `${fullNameOf(service)} has a ${keyword} of ${bound}; first run \`kedge ${nameOf(service)} set --kw ${keyword}=${replicas}\`${stop}`,
  );
}

async function countOfService(client: KedgeClient, service: KedgeObject, replicas: number): Promise<Count> {
  const name = fullNameOf(service);
  const { keywords } = await client.config.readKeywords({
    ref: refOf(service),
    keys: KEYWORDS,
    evaluate: true,
  });
  const [topology, scale, target, least, most, nodes = ''] = keywords.map(({ text }) => text);
  if (scale) return { field: 'scale', current: Number(scale) };
  if (topology === 'replicated')
    throw invalid(
      `${name} is a replicated service, which runs on each of its nodes; change \`nodes\` to add or remove a replica`,
    );
  if (topology !== 'flex')
    throw invalid(
      `${name} is a failover service, which runs on one node at a time; for more instances set topology=flex, or make copies of it with \`kedge ${nameOf(service)} scale --to ${replicas}\``,
    );
  const room = nodes.split(/[\s,]+/).filter(Boolean).length;
  // By default flex_max is the number of nodes, and rises as more of them come.
  const isCapped = ['flex_max', 'flex_max_nodes'].some((key) => key in service.spec) && Number(most) > 0;
  assertWithinBounds(service, replicas, {
    least: Number(least),
    most: isCapped ? Number(most) : Number.POSITIVE_INFINITY,
  });
  const warning =
    replicas > room
      ? `${name} has ${plural(room, 'node')}, and runs at most one instance on each`
      : undefined;
  return { field: 'flex_target', current: Number(target), warning };
}

function countOfOther(object: KedgeObject, { definition }: Kind): Count {
  const root: Schema | undefined = definition?.versions[0]?.schema.openAPIV3Schema;
  const spec = root?.properties?.spec;
  if (typeof spec !== 'object' || !spec.properties?.replicas)
    throw invalid(
      `${fullNameOf(object)} cannot be scaled: ${definition ? 'its kind has no field spec.replicas' : 'it is no service'}`,
    );
  return { field: 'replicas', current: (object.spec as { replicas?: number }).replicas };
}

export async function scale(cli: Cli, words: string[], options: ScaleOptions): Promise<void> {
  const { replicas, currentReplicas } = options;
  const { objects, kindOf } = await choose(cli, 'scale', words, options);
  const client = await cli.client();
  const warnings = new Set<string>();
  const plan = async (object: KedgeObject): Promise<Change> => {
    const { field, current, warning } =
      object.kind === serviceKind.name
        ? await countOfService(client, object, replicas)
        : countOfOther(object, kindOf(object));
    if (currentReplicas !== undefined && current !== currentReplicas)
      throw new KedgeError(
        'precondition',
        `${fullNameOf(object)} has ${field} ${current ?? 'unset'}, and --current-replicas expects ${currentReplicas}`,
      );
    if (warning && !warnings.has(warning) && warnings.add(warning)) tell(`warning: ${warning}`);
    return {
      patch: { spec: { [field]: replicas } },
      restsOnObject: currentReplicas !== undefined,
      verbs: { changed: 'scaled', unchanged: 'scaled (no change)' },
    };
  };
  await changeAll(cli, objects, plan, options);
}
