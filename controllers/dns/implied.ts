import { clusterKind } from '../../crds/cluster.js';
import { dnsBackendKind, IMPLIED_ANNOTATION, isImplied } from '../../crds/dns-backend.js';
import { DNS_NODES } from '../../src/config/dns-backend.js';
import { declaredServers } from '../../src/dns/servers.js';
import { type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { markedForDeletion, newObject } from '../../src/store/objects.js';

const NAME = 'cluster-dns';

/** Keeps a powerdns backend on the nodes that hold the addresses of `cluster.dns`, unless a user declares one. */
export class ImpliedBackendController implements Controller {
  readonly name = 'implied-dns';
  readonly kind = clusterKind;
  readonly reads = [dnsBackendKind, ...EVAL_CONTEXT_KINDS];
  readonly writes = [{ kind: dnsBackendKind, part: 'object' }] as const;
  readonly passTimeoutMs = 60_000;

  constructor(private readonly evalContexts: EvalContextReader) {}

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    const backends = pass.list(dnsBackendKind);
    const implied = backends.find(({ metadata }) => metadata.name === NAME && isImplied({ metadata }));
    const isReplaced = backends.some(
      (backend) =>
        backend !== implied && (backend.spec.type === 'powerdns' || backend.metadata.name === NAME),
    );
    const isWanted = !isReplaced && declaredServers(this.evalContexts.read(pass)).length > 0;
    if (implied && !isWanted) await pass.write(markedForDeletion(implied));
    if (isWanted && !implied) {
      const metadata = { name: NAME, annotations: { [IMPLIED_ANNOTATION]: 'cluster.dns' } };
      await pass.write(newObject(dnsBackendKind, metadata, { type: 'powerdns', nodes: DNS_NODES }));
    }
    return done;
  }
}
