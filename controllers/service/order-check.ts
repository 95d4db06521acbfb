import { destroysData, type Request } from '../../crds/orders.js';
import type { Service } from '../../crds/service.js';
import type { Catalog } from '../../src/config/catalog.js';
import { configuredInForce, Evaluator } from '../../src/config/evaluator.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import type { Driver } from '../../src/drivers/driver.js';
import { own } from '../../src/util/records.js';
import { DISABLED_KEEPS_DATA, whyDataIsInUse } from '../instance/actions/requests.js';
import { type Declared, declare, takesActions } from '../instance/model/declared.js';

function objectionOn(
  declared: Declared,
  service: Service,
  request: Request,
  node: string,
): string | undefined {
  if (declared.object.disable) return DISABLED_KEEPS_DATA;
  const { resources: reported } = own(service.status?.instances, node) ?? {};
  const resources = [...declared.resources.values()];
  const named = resources
    .filter(takesActions)
    .flatMap(({ config: { rid } }) => ((request.rids?.includes(rid) ?? true) ? rid : []));
  const staysUp = (rid: string): boolean =>
    !named.includes(rid) && ['up', 'stdby up'].includes(own(reported, rid)?.status ?? '');
  return request.force ? undefined : whyDataIsInUse(resources, named, staysUp);
}

/** What an instance would refuse a request with, once the orders that come with it had already stopped things. */
export function objectionOfInstances(
  service: Service,
  evalContext: EvalContext,
  catalog: Catalog<Driver>,
): string | undefined {
  const request = service.orders?.request;
  if (!request || !destroysData(request.action)) return undefined;
  const nodes = request.node ? [request.node] : Object.keys(service.status?.instances ?? {});
  return nodes
    .map((node) => {
      try {
        const declared = declare(
          new Evaluator(configuredInForce(service), evalContext.as(node), catalog),
          catalog,
        );
        return objectionOn(declared, service, request, node);
      } catch {
        // Its status says that it is not valid, and nothing is done to it meanwhile.
        return undefined;
      }
    })
    .find(Boolean);
}
