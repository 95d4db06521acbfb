import type { KedgeObject, Manifest } from '../../crds/meta.js';
import { Metadata, type Object as WireObject } from '../gen/kedge/v1/object.js';
import { isEmpty } from '../util/records.js';

// Between objects as the code knows them and as protobuf carries them, where nothing is absent.

const ALWAYS_PRESENT = ['name', 'uid', 'generation', 'resourceVersion', 'creationTimestamp'];

export function toWire(object: Manifest | KedgeObject, { bodyAsJson = false } = {}): WireObject {
  const { apiVersion, kind, spec, orders, status } = object as KedgeObject;
  const metadata = Metadata.fromPartial(object.metadata);
  if (!bodyAsJson) return { apiVersion, kind, metadata, spec, orders, status, bodyJson: '' };
  const bodyJson = JSON.stringify({ spec, orders, status });
  return { apiVersion, kind, metadata, spec: undefined, orders: undefined, status: undefined, bodyJson };
}

export function fromWire<T extends KedgeObject = KedgeObject>(wire: WireObject | undefined): T {
  const given = wire?.metadata ?? Metadata.create();
  const body: Partial<WireObject> = wire?.bodyJson ? JSON.parse(wire.bodyJson) : (wire ?? {});
  const isGiven = ([field, value]: [string, unknown]): boolean =>
    ALWAYS_PRESENT.includes(field) || (typeof value === 'object' ? !isEmpty(value ?? {}) : Boolean(value));
  const metadata = Object.fromEntries(Object.entries(given).filter(isGiven));
  return {
    apiVersion: wire?.apiVersion ?? '',
    kind: wire?.kind ?? '',
    metadata,
    spec: body.spec ?? {},
    ...(!isEmpty(body.orders) && { orders: body.orders }),
    ...(body.status && { status: body.status }),
  } as unknown as T;
}
