import type { KedgeObject } from '../../../crds/meta.js';
import type { Service } from '../../../crds/service.js';
import { RUNNABLE_KINDS, runnableKind } from '../../../crds/volume.js';
import { refOf } from '../../client/client.js';
import { isFiltering, type ResourceFilter } from '../../config/selector/resources.js';
import { KedgeError } from '../../errors.js';
import { Action, type ActRequest } from '../../gen/kedge/v1/action_service.js';
import { type Cli, UsageError } from '../context.js';
import { deleteObject, warnOfUsers } from '../deletion.js';
import { forEachObject, nameOf } from '../each-object.js';
import { DEFAULT_WAIT_MS } from '../options.js';
import { sendOrder } from '../orders.js';
import { confirm } from '../output/prompt.js';
import { print, tell } from '../output/terminal.js';
import { warnOfDrain, warnOfForcing } from '../role-warnings.js';
import { judgeDeletion, tellLeftovers, waitFor } from '../waiting.js';
import { editAll } from './keywords.js';
import { assertConfirmed, type Selection, selectedObjects, selectedOfKinds } from './selection.js';

export interface ActionOptions extends Selection, ResourceFilter {
  local?: boolean;
  leader?: boolean;
  force?: boolean;
  disableRollback?: boolean;
  wait?: boolean;
  watch?: boolean;
  time?: number;
  yes?: boolean;
  confirm?: boolean;
  env?: string[];
  to?: string;
  /** The word after `sync`. */
  what?: string;
  target?: string[];
}

const ACTIONS = {
  start: Action.START,
  stop: Action.STOP,
  restart: Action.RESTART,
  provision: Action.PROVISION,
  unprovision: Action.UNPROVISION,
  purge: Action.PURGE,
  freeze: Action.FREEZE,
  unfreeze: Action.UNFREEZE,
  clear: Action.CLEAR,
  abort: Action.ABORT,
  switch: Action.SWITCH,
  takeover: Action.TAKEOVER,
  giveback: Action.GIVEBACK,
  drain: Action.DRAIN,
  'confirm-down': Action.CONFIRM_DOWN,
  run: Action.RUN,
  sync: Action.SYNC,
};
export type ActionName = keyof typeof ACTIONS;

/** With more objects than this, their logs would be a blur. */
const MOST_STREAMED = 20;

function environmentOf({ env = [] }: ActionOptions): Record<string, string> {
  const pairs = env.map((text) => /^([^=]+)=([\s\S]*)$/.exec(text)?.slice(1));
  if (pairs.includes(undefined)) throw new UsageError('--env takes NAME=value');
  return Object.fromEntries(pairs as string[][]);
}

function syncFieldsOf({ what, target = [] }: ActionOptions): Partial<ActRequest> {
  const implied = what === 'nodes' ? ['nodes'] : what === 'drp' ? ['drpnodes'] : [];
  return {
    syncTargets: [...implied, ...target.flatMap((text) => text.split(','))],
    syncFull: what === 'full',
  };
}

function asksForConfirmation(error: unknown): error is KedgeError {
  return error instanceof KedgeError && error.problems.some(({ path }) => path.at(-1) === 'confirmation');
}

async function order(
  cli: Cli,
  name: ActionName,
  services: readonly KedgeObject[],
  options: ActionOptions,
): Promise<void> {
  const client = await cli.client();
  const { local, leader, force, disableRollback, rid, tags, subsets } = options;
  // An action on some resources is a local one, as in OpenSVC.
  const nodes =
    services[0]?.kind !== 'Node' ? (options.node ?? options.to)?.toLowerCase().split(/[\s,]+/) : undefined;
  const isImmediate =
    local || ['run', 'sync'].includes(name) || isFiltering(options) || (nodes && name !== 'switch');
  const wait = Boolean(isImmediate || options.wait || options.watch);
  const request: Partial<ActRequest> = {
    action: ACTIONS[name],
    resources: { rid: rid ?? '', tags: tags ?? '', subsets: subsets ?? '' },
    sendLogs: wait && services.length <= MOST_STREAMED,
    confirmed: options.confirm || options.yes,
    environment: name === 'run' ? environmentOf(options) : {},
    ...syncFieldsOf(options),
    ...{ local, leader, force, disableRollback, wait, nodes },
  };
  const how = {
    limitMs: options.time ?? (isImmediate ? 0 : DEFAULT_WAIT_MS),
    isOneOfMany: services.length > 1,
  };
  const { finish } = await forEachObject(services, async (service) => {
    if (force && (name === 'switch' || name === 'takeover')) warnOfForcing(service as Service);
    if (name === 'drain') await warnOfDrain(client, service.metadata.name);
    await sendOrder(client, service, request, how).catch(async (error: unknown) => {
      if (!asksForConfirmation(error) || how.isOneOfMany) throw error;
      if (
        !(await confirm(
          `Really run ${error.problems.map(({ path }) => path.at(-2)).join(', ')} of ${nameOf(service)}?`,
        ))
      )
        throw error;
      await sendOrder(client, service, { ...request, confirmed: true }, how);
    });
    if (!wait) tell(`${nameOf(service)}: ${name} is ordered`);
  });
  if (options.watch && name !== 'purge')
    await (await import('../commands/mon.js')).mon(cli, {
      selector:
        services.length > MOST_STREAMED || services[0]?.kind === 'Node'
          ? '*'
          : services.map(nameOf).join(','),
    });
  finish();
}

async function remove(cli: Cli, objects: readonly KedgeObject[], options: ActionOptions): Promise<void> {
  const client = await cli.client();
  const spread = objects.find(
    (object) => Object.keys((object as Service).status?.instances ?? {}).length > 1,
  );
  if (spread && (options.local || options.node))
    throw new UsageError(
      `${nameOf(spread)} has several nodes, and a deletion is for them all; to drop one, take it out of \`nodes\``,
    );
  const { results: deletions, finish } = await forEachObject(objects, (object) =>
    deleteObject(client, refOf(object), options),
  );
  warnOfUsers(deletions);
  const results = deletions.map(({ object }) => object);
  if (options.force) for (const object of results) tellLeftovers(object);
  if (options.wait || options.watch || options.local)
    await waitFor(client, results, judgeDeletion, options.time ?? DEFAULT_WAIT_MS);
  print(results.map((object) => `${nameOf(object)} deleted`).join('\n'));
  finish();
}

/** `kedge cluster freeze` is for every node. */
async function actOnNodes(cli: Cli, name: ActionName, options: ActionOptions): Promise<void> {
  if (options.word !== 'node' && name !== 'freeze' && name !== 'unfreeze')
    throw new UsageError(`${name} is for one node: kedge node ${name} [--node NAME]`);
  const nodes =
    options.word === 'node'
      ? await selectedObjects(cli, options)
      : await (await cli.client()).list({ kind: 'Node' });
  await order(cli, name, nodes, options);
}

function warnOfUnion({ rid, tags, subsets }: ActionOptions): void {
  if (rid && (tags || subsets))
    tell('warning: this runs each task that either option chooses; OpenSVC 2.1 runs only those that both do');
}

export async function act(cli: Cli, name: ActionName, options: ActionOptions): Promise<void> {
  const isFreezing = ['node', 'cluster'].includes(options.word) && (name === 'freeze' || name === 'unfreeze');
  if (isFreezing || name === 'drain' || name === 'confirm-down') return actOnNodes(cli, name, options);
  const objects = await selectedOfKinds(
    cli,
    options,
    name === 'purge' ? ['svc', 'vol', 'cfg', 'sec'] : ['svc', 'vol'],
    name,
  );
  if (objects.length === 0) return;
  if (name === 'run') warnOfUnion(options);
  if (name === 'purge' || name === 'unprovision') await assertConfirmed(name, objects, options);
  if (name === 'purge' && isFiltering(options))
    throw new UsageError('purge is for whole objects; for resources use unprovision and delete');
  // Services stop before their volumes do, and both before the Configs and Secrets that they may need go.
  for (const { name: kind } of RUNNABLE_KINDS) {
    const some = objects.filter((object) => object.kind === kind);
    const isOnlyKind = some.length === objects.length;
    const waits = !isOnlyKind && (name === 'purge' || name === 'unprovision');
    if (some.length > 0) await order(cli, name, some, { ...options, wait: options.wait || waits });
  }
  await remove(
    cli,
    objects.filter(({ kind }) => !runnableKind(kind)),
    options,
  );
}

export async function deleteSelected(
  cli: Cli,
  options: ActionOptions & { unprovision?: boolean },
): Promise<void> {
  const isForResources = isFiltering(options);
  if (options.unprovision && !isForResources) return act(cli, 'purge', options);
  const objects = await selectedOfKinds(
    cli,
    options,
    isForResources ? ['svc', 'vol'] : ['svc', 'vol', 'cfg', 'sec'],
    'delete',
  );
  await assertConfirmed('delete', objects, options);
  if (!isForResources) return remove(cli, objects, options);
  if (options.unprovision) await order(cli, 'unprovision', objects, options);
  await editAll(cli, objects, [{ key: '', operator: 'drop' }], options);
}
