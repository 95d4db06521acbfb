import { isIP } from 'node:net';
import { BinaryReader, BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import { Client, credentials, status } from '@grpc/grpc-js';
import { authorityOf, type ProbeAddress } from './address.js';
import { failed, PASSED } from './probe.js';
import type { Exchange } from './tcp.js';

// The standard health service, grpc.health.v1. Each of its two messages has one field.

const STATES = ['UNKNOWN', 'SERVING', 'NOT_SERVING', 'SERVICE_UNKNOWN'];

const encodeRequest = (service: string): Buffer =>
  Buffer.from(new BinaryWriter().tag(1, WireType.LengthDelimited).string(service).finish());

function decodeState(bytes: Buffer): string {
  const reader = new BinaryReader(bytes);
  let state = 0;
  while (reader.pos < reader.len) {
    const [field, type] = reader.tag();
    if (field === 1 && type === WireType.Varint) state = reader.int32();
    else reader.skip(type);
  }
  return STATES[state] ?? `the state ${state}`;
}

export const overGrpc =
  (address: ProbeAddress, hostName: string | undefined): Exchange =>
  (answer) => {
    const version = isIP(address.host);
    const target = `${version ? `ipv${version}` : 'dns'}:${authorityOf(address)}`;
    const client = new Client(target, credentials.createInsecure(), {
      'grpc.default_authority': hostName ?? authorityOf(address),
      'grpc.enable_http_proxy': 0,
      'grpc.enable_channelz': 0,
      'grpc.service_config_disable_resolution': 1,
      'grpc.max_receive_message_length': 16 * 1024,
      // A shared connection would sit out its backoff, and so hide that the app is back.
      'grpc.use_local_subchannel_pool': 1,
    });
    const method = '/grpc.health.v1.Health/Check';
    const call = client.makeUnaryRequest(method, encodeRequest, decodeState, address.path, (error, state) => {
      if (error) answer(failed(`failed with ${status[error.code]}`, error.details));
      else answer(state === 'SERVING' ? PASSED : failed(`answered ${state}`));
    });
    return () => {
      call.cancel();
      client.close();
    };
  };
