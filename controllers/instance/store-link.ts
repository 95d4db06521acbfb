import type { Instance } from '../../crds/instance.js';
import { networkKind } from '../../crds/network.js';
import { serviceKind } from '../../crds/service.js';
import { volumeKind } from '../../crds/volume.js';
import { groupOf } from '../../src/config/catalog.js';
import { digestsOf, kindOfUse, MISSING } from '../../src/config/data-uses.js';
import { formatPath, type ObjectPath, parsePath } from '../../src/config/language/object-path.js';
import { sectionsOf } from '../../src/config/language/sections.js';
import type { LiveZone } from '../../src/dns/live-zone.js';
import { resolverAddresses } from '../../src/dns/servers.js';
import { offerOf } from '../../src/drivers/network-segment.js';
import type { VolumeAccess } from '../../src/drivers/volume-access.js';
import type { Pass } from '../../src/runtime/controller.js';
import type { EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { readArray } from '../../src/secrets/array-reader.js';
import { readData } from '../../src/secrets/data-reader.js';
import { fingerprinted } from '../../src/secrets/secret-fields.js';
import type { Vault } from '../../src/secrets/vault.js';
import { objectKey } from '../../src/store/objects.js';
import type { LocalInstance } from './local/local-instance.js';
import type { StoreLink } from './local/store-link.js';
import type { LocalVolumes } from './volumes/local-volumes.js';
import { VolumeObjects } from './volumes/volume-objects.js';

/** What one pass lets an instance have of the store, and of the Volumes beside it. */
export function storeLink(
  local: LocalInstance,
  instance: Instance,
  pass: Pass,
  {
    vault,
    evalContexts,
    volumes,
    zone,
  }: { vault: Vault; evalContexts: EvalContextReader; volumes: LocalVolumes; zone: LiveZone },
): StoreLink {
  const array = (name: string) => readArray(pass, vault, evalContexts, name);
  const pathOf = (name: string): ObjectPath => ({
    namespace: local.path.namespace,
    kind: volumeKind.short,
    name,
  });
  const objects = (): VolumeObjects => {
    if (!local.declared) throw new Error(`the configuration is not valid: ${local.configError}`);
    return new VolumeObjects(local.declared.evaluator, pass);
  };
  const volumesFor = (rid: string): VolumeAccess => ({
    declare: (request, signal) => objects().declare(request, { host: local.host, array, signal }),
    renounce: (name) => objects().renounce(name),
    hold: (name, signal) => volumes.hold(pathOf(name), local.path, rid, signal),
    letGo: (name, signal) => volumes.letGo(pathOf(name), local.path, rid, signal),
    hasForgotten: (name) => volumes.hasForgotten(pathOf(name), local.path),
    observe: (name) => volumes.observe(pathOf(name)),
    watch: (name, onChange) => volumes.watch(pathOf(name), onChange),
  });
  return {
    isStoreRead: pass.isStoreRead,
    objectKey: () => vault.keyFor(formatPath(local.path)),
    loginKeys: () => vault.loginKeysFor(formatPath(local.path)),
    volumesFor,
    resolver() {
      const evalContext = evalContexts.read(pass);
      const [cluster, { namespace, kind }] = [evalContext.setting('cluster', 'name'), local.path];
      const search = [`${namespace}.${kind}.${cluster}`, `${kind}.${cluster}`, `${cluster}`];
      return { servers: resolverAddresses(evalContext, pass), search };
    },
    volumes,
    isInDns: (rid, address) =>
      zone.index.publishes(objectKey(instance.metadata), instance.spec.node, rid, address),
    followsAddress: () =>
      (local.declared?.object.hard_affinity ?? []).some((word) => {
        const other = pass.get(serviceKind, objectKey(parsePath(word, local.path.namespace)));
        return !other || [...sectionsOf(other.spec).keys()].some((id) => groupOf(id) === 'ip');
      }),
    network: (name) => offerOf(name, pass.get(networkKind, objectKey({ name })), instance.spec.node),
    readArray: array,
    readData: (path) => readData(pass, vault, path),
    digestsOf(uses) {
      const digests = digestsOf(uses, (use) =>
        fingerprinted(
          pass.get(kindOfUse(use), objectKey({ namespace: local.path.namespace, name: use.name })),
          vault,
        ),
      );
      // Until the store is read, what cannot be found may well exist.
      return Object.fromEntries(
        Object.entries(digests).filter(([, digest]) => pass.isStoreRead || digest !== MISSING),
      );
    },
    versionOf: (use) =>
      Number(
        pass.get(kindOfUse(use), objectKey({ namespace: local.path.namespace, name: use.name }))?.metadata
          .resourceVersion ?? 0,
      ),
    record: (note) => pass.record({ kind: instance.spec.owner.kind, metadata: local.path }, note),
  };
}
