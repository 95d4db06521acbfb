import type { DataPath } from '../../../src/drivers/driver.js';
import { dataPathsOf } from '../model/data-layout.js';
import { type BoundResource, hasProvisioning } from '../model/declared.js';
import { type ActionContext, perform, runningToEnd } from './action.js';
import { dataOfOthers } from './data-of-others.js';
import { formerPlacesOf, presentPlacesOf } from './data-places.js';
import { probe } from './probe.js';

// Provisions and unprovisions one resource. Each throws ActionFailed.

/** What the nodes share is left to the one that provisions first. */
function mayProvision({ local, isLeader }: ActionContext, { values, config }: BoundResource): boolean {
  return values.provision && (!values.shared || (isLeader && !local.spec?.followed?.includes(config.rid)));
}

export const mayUnprovision = (context: ActionContext, resource: BoundResource): boolean =>
  resource.values.unprovision && mayProvision(context, resource);

export async function provision(context: ActionContext, resource: BoundResource): Promise<void> {
  const { local } = context;
  const { dataLedger } = local;
  const { config, driver } = resource;
  if (
    dataLedger.provisionOf(config)?.isComplete ||
    !hasProvisioning(resource) ||
    !mayProvision(context, resource)
  )
    return;
  // Now, as the resource's record is about to be replaced.
  await dataLedger.notePlaces(
    config.rid,
    formerPlacesOf(dataLedger.state, config.rid, await presentPlacesOf(resource)),
  );
  await perform(runningToEnd(context), 'provision', resource, async (view) => driver?.provision?.(view));
  await dataLedger.amendProvision(config, { isComplete: true, paths: dataPathsOf(resource) });
  local.log(config.rid, 'provisioned');
}

/** `kept` is the data of the siblings that stay. */
export async function unprovision(
  context: ActionContext,
  resource: BoundResource,
  kept: readonly DataPath[],
): Promise<void> {
  const { local } = context;
  const { rid } = resource.config;
  if (!mayUnprovision(context, resource)) return local.log(rid, 'not unprovisioned, as declared');
  const present = await presentPlacesOf(resource);
  await perform(runningToEnd(context), 'unprovision', resource, async (view) => {
    // That goes with the copies. Wiping it would reach those on the other nodes, which may be meant to stay.
    if (!resource.driver?.unprovision || resource.config.isOnReplicatedDisk) return;
    const others = await dataOfOthers(local, [...view.pathsOfOthers(), ...kept]);
    await resource.driver.unprovision({ ...view, pathsOfOthers: () => others });
  });
  await local.dataLedger.completeUnprovision(rid, formerPlacesOf(local.dataLedger.state, rid, present));
  local.log(rid, 'unprovisioned');
  await probe(local, resource, context);
}
