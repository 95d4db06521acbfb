import type { Verdict } from '../../crds/conditions.js';
import { type Instance, type InstanceSpec, instanceKind, instanceName } from '../../crds/instance.js';
import { SERVICE_FINALIZER, type Service, serviceKind } from '../../crds/service.js';
import type { Catalog } from '../../src/config/catalog.js';
import { configured, Evaluator } from '../../src/config/evaluator.js';
import { DEFAULT } from '../../src/config/sections.js';
import type { Site } from '../../src/config/site.js';
import { messageOf } from '../../src/errors.js';
import {
  again,
  type Controller,
  done,
  type Outcome,
  type Pass,
  stalled,
} from '../../src/runtime/controller.js';
import { SITE_KINDS, type SiteReader } from '../../src/runtime/site-reader.js';
import {
  markedForDeletion,
  newObject,
  objectKey,
  revised,
  withoutFinalizer,
} from '../../src/store/objects.js';
import { sameJson } from '../../src/util/records.js';
import { type Placement, place } from './placement.js';
import { serviceStatus } from './status.js';

const FIRST_STATUS_MS = 5000;

interface Decision {
  /** Absent if the configuration gives none that can be trusted. */
  placement?: Placement;
  problem?: Verdict;
}

/** Gives each Service an Instance on each of its nodes, and folds their statuses into its own. */
export class ServiceController implements Controller {
  readonly name = 'service';
  readonly kind = serviceKind;
  readonly reads = [instanceKind, ...SITE_KINDS];
  readonly writes = [
    { kind: instanceKind, part: 'object' },
    { kind: serviceKind, part: 'status' },
  ] as const;
  readonly passTimeoutMs = 60_000;
  /** Most passes are caused by a status, and need not evaluate the spec again. */
  readonly #decisions = new Map<string, { intent: string; site: Site; decision: Decision }>();

  constructor(
    private readonly catalog: Catalog,
    private readonly sites: SiteReader,
  ) {}

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const service = pass.get(serviceKind, key);
    if (!service) {
      this.#decisions.delete(key);
      return done;
    }
    const site = this.sites.read(pass);
    const decision = this.#decide(key, service, site);
    const nodes = new Set([...site.members, ...Object.keys(service.status?.instances ?? {})]);
    const instanceOn = (node: string) => pass.get(instanceKind, objectKey(instanceMetadata(service, node)));

    const changes = [...nodes].flatMap(
      (node) => instanceChange(service, node, instanceOn(node), decision.placement) ?? [],
    );
    if (changes.length > 0) await pass.write(...changes);

    const instances = [...nodes].flatMap((node) => instanceOn(node) ?? []);
    if (service.metadata.deletionTimestamp && instances.length === 0) {
      await pass.write(withoutFinalizer(service, SERVICE_FINALIZER));
      pass.record(service, { type: 'Normal', reason: 'Deleted', message: 'Deleted.' });
      return done;
    }
    // An instance answers within moments, so a new service's first status can be a real one.
    const newFor = Date.now() - Date.parse(service.metadata.creationTimestamp);
    const isUnanswered = !service.status && instances.some(({ status }) => !status);
    if (isUnanswered && newFor >= 0 && newFor < FIRST_STATUS_MS) return again(FIRST_STATUS_MS - newFor);
    const problem = service.metadata.deletionTimestamp ? undefined : decision.problem;
    const status = serviceStatus(service, instances, { ...decision, problem }, new Date());
    const request = service.orders?.request;
    const isPurged =
      request?.action === 'purge' && status.request?.id === request.id && !status.request.error;
    if (isPurged && !service.metadata.deletionTimestamp)
      await pass.write(markedForDeletion({ ...service, status }));
    else await pass.writeStatus(service, status);
    return problem ? stalled(problem.message) : done;
  }

  #decide(key: string, service: Service, site: Site): Decision {
    const intent = `${service.metadata.uid}/${service.metadata.generation}`;
    const last = this.#decisions.get(key);
    if (last?.intent === intent && last.site === site) return last.decision;
    const decision = decide(new Evaluator(configured(service), site, this.catalog));
    this.#decisions.set(key, { intent, site, decision });
    return decision;
  }
}

function decide(evaluator: Evaluator): Decision {
  try {
    const values = evaluator.objectValues();
    const placement = place(values, evaluator.site.members);
    if (placement.targets.size > 0) return { placement };
    const known = evaluator.site.members.join(', ');
    const message = `No node matches nodes = ${evaluator.written(DEFAULT, 'nodes')}; the nodes are: ${known}.`;
    // A name that the cluster has never heard of is a slip, and no reason to stop anything.
    return {
      placement: values.nodes.length > 0 ? placement : undefined,
      problem: { phase: 'stalled', reason: 'NoNode', message },
    };
  } catch (error) {
    return {
      problem: {
        phase: 'stalled',
        reason: 'InvalidConfig',
        message: `The configuration is not valid: ${messageOf(error)}.`,
      },
    };
  }
}

function instanceMetadata({ metadata }: Service, node: string): { namespace?: string; name: string } {
  return {
    namespace: metadata.namespace,
    name: instanceName({ name: metadata.name, short: serviceKind.short }, node),
  };
}

/** An instance that is created after a request has ended must not carry it out again. */
function ordersFor({ orders, status }: Service, instance: Instance | undefined): InstanceSpec['orders'] {
  const id = orders?.request?.id;
  const isOver = id !== undefined && status?.request?.id === id && instance?.spec.orders?.request?.id !== id;
  return isOver ? { ...orders, request: undefined } : orders;
}

function removal(service: Service, instance: Instance): Instance | undefined {
  if (service.orders?.forceDelete && !instance.spec.orders?.forceDelete) {
    const orders = { ...instance.spec.orders, forceDelete: true };
    return markedForDeletion(revised(instance, { spec: { ...instance.spec, orders } }));
  }
  return instance.metadata.deletionTimestamp ? undefined : markedForDeletion(instance);
}

/** What to write so that a node's instance follows the service, if anything. */
function instanceChange(
  service: Service,
  node: string,
  instance: Instance | undefined,
  placement: Placement | undefined,
): Instance | undefined {
  const { name, uid, deletionTimestamp } = service.metadata;
  const target = placement?.targets.get(node);
  if (deletionTimestamp || (placement && !target)) return instance && removal(service, instance);
  const orders = ordersFor(service, instance);
  // Without a placement an instance keeps its last good spec, and still takes orders.
  const base = target
    ? { node, owner: { kind: service.kind, name, uid }, target, config: service.spec }
    : instance?.spec;
  const spec: InstanceSpec | undefined = base && { ...base, orders };
  if (!instance || !spec) return spec && newObject(instanceKind, instanceMetadata(service, node), spec);
  // One that is being deleted is replaced once it has gone.
  return instance.metadata.deletionTimestamp || sameJson(instance.spec, spec)
    ? undefined
    : revised(instance, { spec });
}
