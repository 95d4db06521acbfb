import type { ProbeAddress } from './address.js';
import { overHttp } from './http.js';
import type { Probe, ProbeResult } from './probe.js';
import { carryOut, overTcp } from './tcp.js';

export type AddressOptions = Pick<Probe, 'timeoutMs' | 'hostName'>;

/** Rejects only with the signal's reason. */
export async function probeAddress(
  address: ProbeAddress,
  { timeoutMs, hostName }: AddressOptions,
  signal: AbortSignal,
): Promise<ProbeResult> {
  if (address.scheme === 'tcp') return carryOut(overTcp(address), timeoutMs, signal);
  // gRPC is slow to load, and every command that validates a manifest loads the drivers.
  const over = address.scheme === 'grpc' ? (await import('./grpc.js')).overGrpc : overHttp;
  return carryOut(over(address, hostName), timeoutMs, signal);
}
