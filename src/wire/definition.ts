import { LIMITS } from '../limits.js';

// The shape of the generated service definitions, from which both ends derive their types.

export interface Codec<T> {
  encode(message: T): { finish(): Uint8Array };
  decode(bytes: Uint8Array): T;
  fromPartial(partial: never): T;
}

export interface MethodDefinition<Request = unknown, Response = unknown> {
  name: string;
  requestType: Codec<Request>;
  responseType: Codec<Response>;
  responseStream: boolean;
}

export interface ServiceDefinition {
  fullName: string;
  methods: Record<string, MethodDefinition>;
}

export type RequestOf<M extends MethodDefinition> = ReturnType<M['requestType']['decode']>;
export type ResponseOf<M extends MethodDefinition> = ReturnType<M['responseType']['decode']>;
/** A message in which every field may be left out. */
export type Sparse<C extends Codec<unknown>> = Parameters<C['fromPartial']>[0];

export function methodPath(service: ServiceDefinition, method: MethodDefinition): string {
  return `/${service.fullName}/${method.name}`;
}

export function serializer<T>(codec: Codec<T>): (sparse: unknown) => Buffer {
  return (sparse) => {
    const bytes = codec.encode(codec.fromPartial(sparse as never)).finish();
    return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  };
}

export const CHANNEL_OPTIONS = {
  'grpc.max_receive_message_length': LIMITS.requestBytes,
  'grpc.enable_channelz': 0,
};
