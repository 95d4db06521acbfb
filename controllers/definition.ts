import { DEFINITION_FINALIZER, definitionKind } from '../crds/definition.js';
import { kindDefinedBy } from '../src/kinds/defined-kinds.js';
import { type Controller, done, type Outcome, type Pass } from '../src/runtime/controller.js';
import { withoutFinalizer } from '../src/store/objects.js';

/** Lets a deleted CustomResourceDefinition go once its last object has, so that none is left without a kind. */
export class DefinitionController implements Controller {
  readonly name = 'definition';
  readonly kind = definitionKind;
  readonly reads = [];
  readonly readsCustomKinds = true;
  readonly writes = [];
  readonly passTimeoutMs = 60_000;

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const definition = pass.get(definitionKind, key);
    if (definition?.metadata.deletionTimestamp && pass.list(kindDefinedBy(definition.spec)).length === 0)
      await pass.write(withoutFinalizer(definition, DEFINITION_FINALIZER));
    return done;
  }
}
