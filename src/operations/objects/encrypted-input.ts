import { type Cluster, clusterKind } from '../../../crds/cluster.js';
import { type DataSpec, REDACTED } from '../../../crds/data.js';
import type { Manifest } from '../../../crds/meta.js';
import { withKey } from '../../config/language/data.js';
import { CLUSTER_KEY } from '../../runtime/eval-context-reader.js';
import { decryptOpenSvc } from '../../secrets/opensvc-crypt.js';
import { sealedPlace, unseal } from '../../secrets/seal.js';
import { opened } from '../../secrets/secret-fields.js';
import type { WriteContext } from '../context.js';
import { refusal } from '../refusal.js';

// The values of a Secret that arrive encrypted become plain ones, for the vault to seal in its own way.

function clusterSecret(api: WriteContext, manifests: readonly Manifest[]): string | undefined {
  const submitted = (manifests.find(({ kind }) => kind === clusterKind.name) as Cluster | undefined)?.spec
    .secret;
  const stored = api.mirror.get(clusterKind, CLUSTER_KEY);
  return (
    submitted && submitted !== REDACTED ? submitted : stored && opened(stored, api.vault).spec.secret
  )?.toString();
}

/** Gives the value, or why there is none. */
function importCrypt(api: WriteContext, manifests: readonly Manifest[], text: string): Buffer | string {
  // Such a value is bound to no namespace, so anyone who could import it could read anyone's.
  if (!api.caller.isRoot) return 'only the role root may import what OpenSVC encrypted';
  const secret = clusterSecret(api, manifests);
  if (!secret)
    return "this value needs OpenSVC's cluster secret; apply cluster.conf with it, or set cluster.secret";
  return decryptOpenSvc(text, secret) ?? "the cluster's secret does not decrypt this value";
}

export async function decryptInput(api: WriteContext, manifests: readonly Manifest[]): Promise<Manifest[]> {
  const sealKey = manifests.some(({ spec }) => 'sealedData' in spec) ? await api.keys.sealKey() : '';
  return manifests.map((manifest, index) => {
    if (manifest.kind !== 'Secret') return manifest;
    const { cryptData = {}, sealedData = {} } = manifest.spec as DataSpec;
    let { spec } = manifest;
    const take = (field: string, key: string, value: Buffer | string): void => {
      if (typeof value === 'string') throw refusal([{ index, path: ['spec', field, key], message: value }]);
      spec = withKey(spec, key, value);
    };
    for (const [key, text] of Object.entries(cryptData))
      take('cryptData', key, importCrypt(api, manifests, text));
    for (const [key, text] of Object.entries(sealedData)) {
      take(
        'sealedData',
        key,
        unseal(text, sealedPlace(manifest, key), sealKey) ??
          'this value was sealed for another cluster, namespace, name or key; seal it again',
      );
    }
    return { ...manifest, spec };
  });
}
