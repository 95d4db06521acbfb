import { type DataObject, type DataSpec, dataKeys } from '../../crds/data.js';
import { holdsData, valueOfKey, withKey } from '../config/data.js';
import { applyEdits, type Edit } from '../config/edits.js';
import { describeObject, pathOf } from '../config/object-path.js';
import { invalid, KedgeError } from '../errors.js';
import type { ConfigServiceDefinition, KeyWrite, KeywordEdit } from '../gen/kedge/v1/config_service.js';
import type { Object as WireObject } from '../gen/kedge/v1/object.js';
import { LIMITS } from '../limits.js';
import { opened } from '../secrets/secret-fields.js';
import { storedSize } from '../store/objects.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import { objectAt } from './addressing.js';
import { type ApiContext, catchUp } from './context.js';
import { editObject } from './editing.js';
import { readKeywords } from './keyword-reading.js';
import { present } from './present.js';
import { STALE_VERSION } from './retry.js';
import { evaluatorOf, ridsOf, selectObjects } from './selecting.js';
import type { Handlers } from './server.js';

const OPERATORS: readonly string[] = ['=', '+=', '|=', '-=', '^=', 'unset', 'drop'];

function toEdit({ key, operator, value, index }: KeywordEdit): Edit {
  if (!OPERATORS.includes(operator))
    throw invalid(`${quoted(operator)} is not an operator; use one of ${OPERATORS.join(' ')}`);
  return { key, operator: operator as Edit['operator'], value, index };
}

function assertHoldsData(object: DataObject): void {
  if (!holdsData(pathOf(object).kind))
    throw invalid(`${describeObject(object)} has no keys; only a cfg or a sec does`);
}

function noSuchKey(object: DataObject, key: string): KedgeError {
  return new KedgeError(
    'not-found',
    `${describeObject(object)} has no key ${quoted(key)}${didYouMean(key, dataKeys(object.spec))}`,
  );
}

function written(
  object: DataObject,
  spec: DataSpec,
  { key, value, onlyIfAbsent, onlyIfValue }: KeyWrite,
): DataSpec {
  const old = valueOfKey(spec, key);
  if (old && onlyIfAbsent)
    throw new KedgeError(
      'already-exists',
      `${describeObject(object)} has the key ${quoted(key)} already; use change`,
    );
  if (!old && !value) throw noSuchKey(object, key);
  if (onlyIfValue && !old?.equals(onlyIfValue)) {
    throw new KedgeError('conflict', `the key ${quoted(key)} has been changed meanwhile`, {
      cause: STALE_VERSION,
    });
  }
  return withKey(spec, key, value);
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

    async readKey({ ref, key }) {
      const object = opened(await objectAt<DataObject>(api, ref), api.vault);
      assertHoldsData(object);
      const isSecret = object.kind === 'Secret';
      if (isSecret) api.caller.require('admin', object.metadata.namespace, 'reading a secret');
      const value = valueOfKey(object.spec, key);
      if (!value) throw noSuchKey(object, key);
      if (isSecret)
        api.events.record(
          object,
          { type: 'Normal', reason: 'Decoded', message: `The key ${key} was read.` },
          api.caller.name,
        );
      return { value };
    },

    async writeKeys({ ref, writes }, { signal }) {
      const change = (object: DataObject): DataObject => {
        assertHoldsData(object);
        return { ...object, spec: writes.reduce((spec, write) => written(object, spec, write), object.spec) };
      };
      return { object: present((await editObject(api, ref, change, signal)).object) };
    },
  };
}
