import { type Instance, instanceKind } from '../../../../crds/instance.js';
import { serviceKind } from '../../../../crds/service.js';
import { runnableKind } from '../../../../crds/volume.js';
import { hasCode, invalid, KedgeError, messageOf } from '../../../errors.js';
import { type Cli, UsageError } from '../../context.js';
import { tell } from '../../output/terminal.js';
import { type LogsOptions, printLogs } from '../../service-logs.js';
import { noneFound, objectsAt, parseTargets, type Scope } from '../../target-lists.js';
import type { Target } from '../../targets.js';

interface Options extends Scope, LogsOptions {
  tail?: number;
  container?: string;
  sinceTime?: number;
}

function assertHasLogs({ kind, name = 'NAME' }: Target, targetCount: number): void {
  if (runnableKind(kind.name) || (kind === instanceKind && targetCount === 1)) return;
  if (kind === instanceKind) throw new UsageError('give one instance, or its service');
  const advice = kind.name === 'Node' ? `node logs --node ${name}` : `events ${kind.short} ${name}`;
  throw invalid(`only services and volumes have logs; see \`kedge ${advice}\``);
}

export async function logs(cli: Cli, words: string[], options: Options): Promise<void> {
  const { selector, tail, container, namespace = '' } = options;
  if (words.length === 0 && !selector)
    throw new UsageError("name a service, or choose some with -l; the daemon's own log is `kedge node logs`");
  // A lone word is a service, even if a kind has that name.
  const isBare = words.length === 0 || (words.length === 1 && !selector && !words[0]?.includes('/'));
  const targets = await parseTargets(cli, isBare ? [serviceKind.short, ...words] : words, options);
  for (const target of targets) assertHasLogs(target, target.name ? targets.length : 0);
  const client = await cli.client();
  const lists = await Promise.all(targets.map((target) => objectsAt(client, target, options))).catch(
    (error: unknown) => {
      // After OpenSVC's `PATH logs`, -n is the number of lines.
      if (!hasCode(error, 'not-found') || !/^\d+$/.test(namespace)) throw error;
      throw new KedgeError(
        'not-found',
        `${messageOf(error)}; -n is the namespace here, so try --tail ${namespace}`,
      );
    },
  );
  const objects = lists.flat();
  if (objects.length === 0) return tell(noneFound(targets, options));
  const how = {
    ...options,
    since: options.since ?? options.sinceTime,
    rid: container ?? options.rid,
    lines: tail === -1 ? undefined : tail,
  };
  if (objects[0]?.kind !== instanceKind.name) return printLogs(client, objects, how);
  const {
    metadata,
    spec: { owner, node },
  } = objects[0] as Instance;
  const service = await client.get({ kind: owner.kind, name: owner.name, namespace: metadata.namespace });
  return printLogs(client, [service], { ...how, node });
}
