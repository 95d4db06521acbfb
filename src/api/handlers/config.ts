import type { DataObject } from '../../../crds/data.js';
import { applyEdits, type Edit } from '../../config/edits.js';
import { invalid } from '../../errors.js';
import type { ConfigServiceDefinition, KeywordEdit } from '../../gen/kedge/v1/config_service.js';
import type { Object as WireObject } from '../../gen/kedge/v1/object.js';
import { LIMITS } from '../../limits.js';
import { objectAt } from '../../operations/addressing.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { readKey, writeKeys } from '../../operations/objects/data-keys.js';
import { editObject } from '../../operations/objects/edit.js';
import { readKeywords } from '../../operations/objects/read-keywords.js';
import { evaluatorOf, ridsOf, selectObjects } from '../../operations/selecting.js';
import { storedSize } from '../../store/objects.js';
import { quoted } from '../../util/text.js';
import { present } from '../present.js';
import type { Handlers } from '../server.js';

const OPERATORS: readonly string[] = ['=', '+=', '|=', '-=', '^=', 'unset', 'drop'];

function toEdit({ key, operator, value, index }: KeywordEdit): Edit {
  if (!OPERATORS.includes(operator))
    throw invalid(`${quoted(operator)} is not an operator; use one of ${OPERATORS.join(' ')}`);
  return { key, operator: operator as Edit['operator'], value, index };
}

export function configService(api: ApiContext): Handlers<ConfigServiceDefinition> {
  return {
    async *select(request, { signal, takeTurn }) {
      await catchUp(api, signal);
      await takeTurn();
      let [objects, bytes]: [WireObject[], number] = [[], 0];
      for (const object of selectObjects(api, request)) {
        const wire = present(object, request);
        objects.push(wire);
        bytes += wire.bodyJson
          ? wire.bodyJson.length + JSON.stringify(wire.metadata).length
          : storedSize(object);
        if (bytes < LIMITS.messageBytes) continue;
        yield { objects };
        await takeTurn();
        [objects, bytes] = [[], 0];
      }
      if (objects.length > 0) yield { objects };
    },

    async readKeywords(request, { signal }) {
      await catchUp(api, signal);
      return { keywords: readKeywords(api, await objectAt(api, request.ref), request) };
    },

    async editKeywords({ ref, edits, resources }, { signal }) {
      const change = (object: DataObject) =>
        applyEdits(object, edits.map(toEdit), ridsOf(evaluatorOf(api, object), resources));
      const { object, warnings } = await editObject(api, ref, change, signal);
      return { object: present(object), warnings };
    },

    readKey: async ({ ref, key }) => ({ value: await readKey(api, ref, key) }),

    async writeKeys({ ref, writes }, { signal }) {
      const { object, warnings } = await writeKeys(api, ref, writes, signal);
      return { object: present(object), warnings };
    },
  };
}
