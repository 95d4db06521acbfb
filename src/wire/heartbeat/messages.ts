import { invalid } from '../../errors.js';
import type { GroupMessage } from '../../gen/kedge/v1/heartbeat_service.js';
import { LIMITS } from '../../limits.js';
import { quoted } from '../../util/text.js';

type Content = Pick<GroupMessage, 'type' | 'fields' | 'data'>;

export function sizeOf({ type, fields, data }: Content): number {
  const texts = [type, ...Object.entries(fields).flat()];
  return texts.reduce((sum, text) => sum + Buffer.byteLength(text), data.length);
}

export function checkName(what: string, name: string): void {
  if (name.length > LIMITS.heartbeatNameLength)
    throw invalid(`the ${what} is longer than the limit of ${LIMITS.heartbeatNameLength} characters`);
  if (!/^[!-~]+$/.test(name))
    throw invalid(`${quoted(name)} is not a valid ${what}: expected printable ASCII with no spaces`);
}

export function checkContent(content: Content): void {
  checkName('message type', content.type);
  if (Object.keys(content.fields).length > LIMITS.heartbeatFields)
    throw invalid(`the message has more than the limit of ${LIMITS.heartbeatFields} fields`);
  if (sizeOf(content) > LIMITS.heartbeatMessageBytes)
    throw invalid(`the message is larger than the limit of ${LIMITS.heartbeatMessageBytes / 1024} KiB`);
}
