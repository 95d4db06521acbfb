import { type Instance, instanceKind, instanceName } from '../../crds/instance.js';
import type { Service } from '../../crds/service.js';
import { kindOfRunnable } from '../../crds/volume.js';
import { describeObject } from '../config/language/object-path.js';
import { KedgeError } from '../errors.js';
import { objectKey } from '../store/objects.js';
import { quoted } from '../util/text.js';
import type { ApiContext } from './context.js';

// A service's instances, and which node a request is for.

export function instanceOn(api: ApiContext, { kind, metadata }: Service, node: string): Instance | undefined {
  const name = instanceName({ name: metadata.name, short: kindOfRunnable({ kind }).short }, node);
  return api.mirror.get(instanceKind, objectKey({ namespace: metadata.namespace, name }));
}

export function instancesOf(api: ApiContext, service: Service): Instance[] {
  return api.evalContext().members.flatMap((node) => instanceOn(api, service, node) ?? []);
}

export function assertHasInstance(api: ApiContext, service: Service, node: string): void {
  if (instanceOn(api, service, node)) return;
  const nodes = instancesOf(api, service).map(({ spec }) => spec.node);
  const hint = nodes.length > 0 ? `; its nodes are ${nodes.join(', ')}` : '';
  throw new KedgeError('not-found', `${describeObject(service)} has no instance on ${quoted(node)}${hint}`);
}

/** The named node, or else one that the service is placed on. This node goes first. */
export function nodeRunning(api: ApiContext, service: Service, named: string | undefined): string {
  if (named) assertHasInstance(api, service, named);
  const here = api.evalContext().nodename;
  const instances = instancesOf(api, service);
  const placed = instances.filter(({ spec }) => !spec.isSpare);
  const nodes = (placed.length > 0 ? placed : instances).map(({ spec }) => spec.node);
  return named || (nodes.includes(here) ? here : (nodes[0] ?? here));
}
