import { StringDecoder } from 'node:string_decoder';
import { runnableKind } from '../../crds/volume.js';
import { messageOf } from '../errors.js';
import { quoted } from '../util/text.js';
import { type LogUpdate, TAIL_LINES } from './protocol.js';
import type { Reader } from './reader.js';
import { Refusal } from './request-checks.js';

interface LogTarget {
  ref: { kind: string; namespace: string; name: string };
  node: string;
}

export function logTargetOf(query: URLSearchParams): LogTarget {
  const field = (name: string): string => query.get(name) ?? '';
  const ref = { kind: field('kind'), namespace: field('namespace'), name: field('name') };
  if (!runnableKind(ref.kind))
    throw new Refusal(400, `kind must be Service or Volume, and not ${quoted(ref.kind)}`);
  if (!ref.name) throw new Refusal(400, 'name is missing');
  return { ref, node: field('node') };
}

export async function* followLogs(
  reader: Reader,
  target: LogTarget,
  signal: AbortSignal,
): AsyncGenerator<LogUpdate> {
  // A piece may end inside a character.
  const decoders = new Map<string, StringDecoder>();
  const pieces = reader.logs.readLogs({ ...target, follow: true, tailLines: TAIL_LINES }, { signal });
  try {
    for await (const { source, data } of pieces) {
      const decoder = decoders.get(source) ?? new StringDecoder();
      decoders.set(source, decoder);
      yield { piece: { source, text: decoder.write(data) } };
    }
    yield { error: 'the object has been deleted' };
  } catch (error) {
    if (!signal.aborted) yield { error: messageOf(error) };
  }
}
