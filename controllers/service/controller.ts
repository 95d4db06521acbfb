import type { Verdict } from '../../crds/conditions.js';
import { type Instance, type InstanceSpec, instanceKind, instanceName } from '../../crds/instance.js';
import { SERVICE_FINALIZER, type Service, serviceKind } from '../../crds/service.js';
import type { Catalog } from '../../src/config/catalog.js';
import { Evaluator } from '../../src/config/evaluator.js';
import { pathOf } from '../../src/config/object-path.js';
import { DEFAULT, sectionsOf } from '../../src/config/sections.js';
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
  /** Absent if the configuration cannot be evaluated. */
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
    const nodes = new Set([
      ...site.nodes.map(({ name }) => name),
      ...Object.keys(service.status?.instances ?? {}),
    ]);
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
    await pass.writeStatus(service, serviceStatus(service, instances, { ...decision, problem }, new Date()));
    return problem ? stalled(problem.message) : done;
  }

  #decide(key: string, service: Service, site: Site): Decision {
    const intent = `${service.metadata.uid}/${service.metadata.generation}`;
    const last = this.#decisions.get(key);
    if (last?.intent === intent && last.site === site) return last.decision;
    const object = { path: pathOf(service), uid: service.metadata.uid, sections: sectionsOf(service.spec) };
    const decision = decide(new Evaluator(object, site, this.catalog));
    this.#decisions.set(key, { intent, site, decision });
    return decision;
  }
}

function decide(evaluator: Evaluator): Decision {
  try {
    const placement = place(evaluator.objectValues());
    if (placement.targets.size > 0) return { placement };
    const known = evaluator.site.nodes.map(({ name }) => name).join(', ');
    const message = `No node matches nodes = ${evaluator.written(DEFAULT, 'nodes')}; the nodes are: ${known}.`;
    return { placement, problem: { phase: 'stalled', reason: 'NoNode', message } };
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

/** What to write so that a node's instance follows the service, if anything. */
function instanceChange(
  service: Service,
  node: string,
  instance: Instance | undefined,
  placement: Placement | undefined,
): Instance | undefined {
  const { name, uid, deletionTimestamp } = service.metadata;
  if (!placement && !deletionTimestamp) return undefined;
  const target = deletionTimestamp ? undefined : placement?.targets.get(node);
  if (!target) {
    if (!instance) return undefined;
    const force = service.orders?.forceDelete;
    if (force && !instance.spec.force)
      return markedForDeletion(revised(instance, { spec: { ...instance.spec, force } }));
    return instance.metadata.deletionTimestamp ? undefined : markedForDeletion(instance);
  }
  const spec: InstanceSpec = { node, owner: { kind: service.kind, name, uid }, target, config: service.spec };
  if (!instance) return newObject(instanceKind, instanceMetadata(service, node), spec);
  // One that is being deleted is replaced once it has gone.
  return instance.metadata.deletionTimestamp || sameJson(instance.spec, spec)
    ? undefined
    : revised(instance, { spec });
}
