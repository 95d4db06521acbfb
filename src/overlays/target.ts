import { RE2JS } from 're2js';
import { labelMatcher } from '../config/selector/labels.js';
import { messageOf } from '../errors.js';
import { LIMITS } from '../limits.js';
import { faultAt } from './fault.js';
import { type Identity, type Item, mappingAt } from './item.js';
import type { Locator, Target } from './kustomization.js';

type Test = (item: Item) => boolean;

const PARTS = {
  group: ({ apiVersion }) => apiVersion.slice(0, Math.max(0, apiVersion.lastIndexOf('/'))),
  version: ({ apiVersion }) => apiVersion.slice(apiVersion.lastIndexOf('/') + 1),
  kind: ({ kind }) => kind,
  name: ({ name }) => name,
  namespace: ({ namespace }) => namespace,
} satisfies Record<string, (identity: Identity) => string>;

function testOf(field: keyof Target, text: string): Test {
  if (field === 'labelSelector' || field === 'annotationSelector') {
    const matches = labelMatcher(text);
    const part = field === 'labelSelector' ? 'labels' : 'annotations';
    return ({ value }) => matches(mappingAt(value, 'metadata', part) as Record<string, string>);
  }
  if (text.length > LIMITS.selectorLength)
    throw new Error(`it is longer than the limit of ${LIMITS.selectorLength} characters`);
  // RE2 takes linear time, whatever a repository asks for.
  const pattern = RE2JS.compile(text);
  return ({ identity, identities: [first = identity] }) =>
    [...new Set([identity, first].map(PARTS[field]))].some((part) => pattern.matches(part));
}

/** An object matches by what it is called now, or by what its own file calls it. */
export function targetMatcher(target: Target, at: Locator): Test {
  const tests = Object.entries(target).flatMap(([field, text]) => {
    try {
      return text === '' ? [] : testOf(field as keyof Target, String(text));
    } catch (error) {
      throw faultAt(at(field), messageOf(error));
    }
  });
  return (item) => tests.every((test) => test(item));
}
