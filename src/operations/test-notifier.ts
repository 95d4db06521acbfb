import { randomUUID } from 'node:crypto';
import { type Notice, type Notifier, notifierKind } from '../../crds/notifier.js';
import { deliver } from '../notices/deliver.js';
import { receiverOf } from '../notices/receiver.js';
import { settingsOf } from '../notices/settings.js';
import { objectAt } from './addressing.js';
import { type ApiContext, catchUp } from './context.js';

/** Delivers one notice from this node, past the filters and the outbox. Gives the node's name. */
export async function testNotifier(api: ApiContext, name: string, signal: AbortSignal): Promise<string> {
  await catchUp(api, signal);
  const object = { kind: notifierKind.name, name };
  const { spec } = await objectAt<Notifier>(api, { ...object, namespace: '' });
  const [context, sentAt] = [api.evalContext(), new Date()];
  const time = sentAt.toISOString();
  const notice: Notice = {
    id: randomUUID(),
    time,
    state: 'event',
    severity: 'info',
    reason: 'Test',
    object,
    message: `This is a test from ${context.nodename}, which ${api.caller.name} has asked for.`,
    since: time,
    repeats: 0,
  };
  await deliver(
    { cluster: context.setting('cluster', 'name') ?? '', notifier: name, sentAt, notices: [notice] },
    receiverOf(spec, api.mirror, api.vault),
    settingsOf(spec),
    { processes: api.host.processes, signal },
  );
  return context.nodename;
}
