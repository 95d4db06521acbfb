import { get as getPlain } from 'node:http';
import { get as getSecure } from 'node:https';
import { isIP } from 'node:net';
import { text } from 'node:stream/consumers';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { Client, type ClientDuplexStream, credentials, Metadata } from '@grpc/grpc-js';
import { Notifier } from '../../util/notifier.js';
import {
  DIRECT_CHANNEL,
  type MethodDefinition,
  methodPath,
  type RequestOf,
  type ResponseOf,
  type ServiceDefinition,
  type Sparse,
  serializer,
} from '../../wire/definition.js';

/** In PEM. */
export interface EtcdTls {
  ca?: string;
  certificate?: string;
  key?: string;
}

/** A method, with the service that it belongs to. */
export interface EtcdMethod<M extends MethodDefinition = MethodDefinition> {
  path: string;
  definition: M;
}

export function methodOf<S extends ServiceDefinition, Name extends keyof S['methods']>(
  service: S,
  name: Name,
): EtcdMethod<S['methods'][Name]> {
  const definition = service.methods[name as string] as S['methods'][Name];
  return { path: methodPath(service, definition), definition };
}

const METRICS_TIMEOUT_MS = 5000;

/** Makes a member that has lost its leader fail calls at once, where it would otherwise go quiet. */
function needingLeader(): Metadata {
  const metadata = new Metadata();
  metadata.set('hasleader', 'true');
  return metadata;
}

/** A connection to one etcd member. Closing it fails the calls that are under way. */
export class EtcdChannel {
  readonly #client: Client;
  readonly #calls = new Set<{ cancel(): void }>();
  readonly #streams = new Set<{ cancel(): void }>();
  readonly #answered = new Notifier();

  constructor(
    readonly url: string,
    private readonly tls: EtcdTls,
  ) {
    const { protocol, host, hostname, port } = new URL(url);
    const name = hostname.replace(/[[\]]/g, '');
    const bytes = (pem: string | undefined): Buffer | null => (pem ? Buffer.from(pem) : null);
    const security =
      protocol === 'https:'
        ? credentials.createSsl(bytes(tls.ca), bytes(tls.key), bytes(tls.certificate), {
            checkServerIdentity: (_: string, peer: PeerCertificate) => checkServerIdentity(name, peer),
          })
        : credentials.createInsecure();
    this.#client = new Client(`dns:${port ? host : `${host}:2379`}`, security, {
      ...DIRECT_CHANNEL,
      // A watch that catches up gets up to a thousand revisions in one message.
      'grpc.max_receive_message_length': -1,
      // A busy process reads one window in each turn of its event loop, and the default is 64 KiB.
      'grpc-node.flow_control_window': 1024 * 1024,
      ...(isIP(name) && protocol === 'https:' && { 'grpc.ssl_target_name_override': 'etcd' }),
    });
  }

  /** Rejects with gRPC's error. */
  call<M extends MethodDefinition>(
    { path, definition }: EtcdMethod<M>,
    request: Sparse<M['requestType']>,
    timeoutMs: number,
  ): Promise<ResponseOf<M>> {
    return new Promise((resolve, reject) => {
      const call = this.#client.makeUnaryRequest(
        path,
        serializer(definition.requestType),
        (bytes) => definition.responseType.decode(bytes) as ResponseOf<M>,
        request,
        needingLeader(),
        { deadline: Date.now() + timeoutMs },
        (error, response) => {
          this.#calls.delete(call);
          this.#answered.notify();
          if (error) reject(error);
          else resolve(response as ResponseOf<M>);
        },
      );
      this.#calls.add(call);
    });
  }

  stream<M extends MethodDefinition>({
    path,
    definition,
  }: EtcdMethod<M>): ClientDuplexStream<RequestOf<M>, ResponseOf<M>> {
    const call = this.#client.makeBidiStreamRequest<RequestOf<M>, ResponseOf<M>>(
      path,
      serializer(definition.requestType),
      (bytes) => definition.responseType.decode(bytes) as ResponseOf<M>,
      needingLeader(),
    );
    this.#streams.add(call);
    // Cancelling raises an error on the stream, by which time nobody may be reading it.
    call.on('error', () => {}).on('status', () => this.#streams.delete(call));
    return call;
  }

  /** The member's Prometheus metrics, which alone tell its quota. */
  metrics(): Promise<string> {
    const { ca, certificate: cert, key } = this.tls;
    const get = this.url.startsWith('https:') ? getSecure : getPlain;
    const options = { ca, cert, key, agent: false, signal: AbortSignal.timeout(METRICS_TIMEOUT_MS) };
    return new Promise((resolve, reject) => {
      get(new URL('/metrics', this.url), options, (response) => resolve(text(response))).on('error', reject);
    });
  }

  /** Fails no call, as a write that is cut off may or may not have happened. Streams end at once. */
  async closeWhenAnswered(): Promise<void> {
    for (const stream of this.#streams) stream.cancel();
    // Whoever was handed this channel a moment ago has yet to call.
    await new Promise(setImmediate);
    await this.#answered.until(() => this.#calls.size === 0);
    this.close();
  }

  /**
   * In a turn of its own, as it is often called for a call that a GOAWAY has failed. If Node resets a stream while
   * it still handles that frame, it can loop for ever, and so freeze whoever uses an etcd that is stopping.
   */
  close(): void {
    setImmediate(() => {
      for (const call of [...this.#calls, ...this.#streams]) call.cancel();
      this.#client.close();
    });
  }
}
