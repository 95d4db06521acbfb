import { readFileSync } from 'node:fs';
import { currentCondition } from '../../crds/conditions.js';
import { until } from './until.js';

const manifest = (kind, name, spec) => ({ apiVersion: 'kedge/v1', kind, metadata: { name }, spec });
export const pool = (name, spec) => manifest('Pool', name, spec);
export const volume = (name, spec) => manifest('Volume', name, spec);
export const config = (name, data) => manifest('Config', name, { data });
export const secret = (name, data) => manifest('Secret', name, { data });

export const volumeOf = (box, name) => box.client.get({ kind: 'vol', name });

/** Waits until the Volume's status is about its present spec and `holds` for it. */
export async function untilVolume(box, name, holds) {
  let latest;
  await until(async () => {
    latest = await volumeOf(box, name).catch(() => undefined);
    return latest && currentCondition(latest) && holds(latest.status);
  }).catch((cause) => {
    throw new Error(`vol/${name} never got there: ${JSON.stringify(latest?.status)}`, { cause });
  });
  return latest;
}

/** Where a service's volume is on a node. */
export async function mountOf(box, name, { node = 'n1', rid = 'volume#1' } = {}) {
  return (await box.get(name)).status.instances[node].resources[rid].info.mnt;
}

export function contentOf(path) {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}
