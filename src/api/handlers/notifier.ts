import type { NotifierServiceDefinition } from '../../gen/kedge/v1/notifier_service.js';
import type { ApiContext } from '../../operations/context.js';
import { testNotifier } from '../../operations/test-notifier.js';
import type { Handlers } from '../server.js';

export function notifierService(api: ApiContext): Handlers<NotifierServiceDefinition> {
  return { test: async ({ name }, { signal }) => ({ node: await testNotifier(api, name, signal) }) };
}
