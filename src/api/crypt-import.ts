import { type Cluster, clusterKind } from '../../crds/cluster.js';
import { type DataSpec, REDACTED } from '../../crds/data.js';
import type { Manifest } from '../../crds/meta.js';
import { withKey } from '../config/data.js';
import { CLUSTER_KEY } from '../runtime/site-reader.js';
import { decryptOpenSvc } from '../secrets/opensvc-crypt.js';
import { opened } from '../secrets/secret-fields.js';
import type { ApiContext } from './context.js';
import { refusal } from './refusal.js';

function clusterSecret(api: ApiContext, manifests: readonly Manifest[]): string | undefined {
  const submitted = (manifests.find(({ kind }) => kind === clusterKind.name) as Cluster | undefined)?.spec
    .secret;
  const stored = api.mirror.get(clusterKind, CLUSTER_KEY);
  return (
    submitted && submitted !== REDACTED ? submitted : stored && opened(stored, api.vault).spec.secret
  )?.toString();
}

/** Turns the values that OpenSVC encrypted into plain ones, for Kedge to seal in its own way. */
export function importCryptData(api: ApiContext, manifests: readonly Manifest[]): Manifest[] {
  return manifests.map((manifest, index) => {
    const { cryptData } = manifest.spec as DataSpec;
    if (!cryptData) return manifest;
    const secret = clusterSecret(api, manifests);
    let { spec } = manifest;
    for (const [key, text] of Object.entries(cryptData)) {
      const value = secret ? decryptOpenSvc(text, secret) : undefined;
      const why = secret
        ? "the cluster's secret does not decrypt it"
        : "it needs OpenSVC's cluster secret; apply cluster.conf with it, or set cluster.secret";
      if (!value)
        throw refusal([
          { index, path: ['spec', 'cryptData', key], message: `cannot import this value: ${why}` },
        ]);
      spec = withKey(spec, key, value);
    }
    return { ...manifest, spec };
  });
}
