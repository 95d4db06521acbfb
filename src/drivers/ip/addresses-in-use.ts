import type { Instance } from '../../../crds/instance.js';
import { formatPath, ownerPath } from '../../config/language/object-path.js';
import { compareText } from '../../util/text.js';

export interface AddressInUse {
  ip: string;
  node: string;
  path: string;
  rid: string;
}

/** The addresses of a network that instances last reported as theirs. */
export function addressesIn(network: string, instances: readonly Instance[]): AddressInUse[] {
  return instances
    .flatMap((instance) =>
      Object.entries(instance.status?.resources ?? {}).flatMap(([rid, { type, info }]) =>
        type === 'ip.cni' && info?.network === network && info.ipaddr
          ? { ip: String(info.ipaddr), node: instance.spec.node, path: formatPath(ownerPath(instance)), rid }
          : [],
      ),
    )
    .sort((a, b) => compareText(a.path, b.path));
}
