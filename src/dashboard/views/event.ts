import type { Event } from '../../../crds/event.js';
import { runnableKind } from '../../../crds/volume.js';
import { describeObject, formatPath, pathOf } from '../../config/language/object-path.js';
import type { EventView } from '../protocol.js';
import { inWords } from './state.js';

export function eventView({ metadata, spec }: Event): EventView {
  const { kind, name, isClusterScoped } = spec.subject;
  const subject = { kind, metadata: { name, namespace: isClusterScoped ? undefined : metadata.namespace } };
  const isWarning = spec.type === 'Warning';
  return {
    time: spec.time,
    state: { word: inWords(spec.reason), tone: isWarning ? 'warn' : 'idle' },
    isTrouble: isWarning,
    subject: describeObject(subject),
    path: runnableKind(kind) && formatPath(pathOf(subject)),
    message: spec.message,
    by: spec.by,
    node: spec.node,
  };
}
