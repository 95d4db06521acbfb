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
  requestStream: boolean;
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

/** For a channel that connects by itself, straight to its address, and repeats nothing. */
export const DIRECT_CHANNEL = {
  ...CHANNEL_OPTIONS,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_retries': 0,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.service_config_disable_resolution': 1,
};
