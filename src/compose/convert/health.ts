import { parseBoolean } from '../../config/language/converters.js';
import type { Field } from '../field.js';
import { isAwaited } from './dependencies.js';
import type { Draft } from './draft.js';
import { commandWords } from './words.js';

// A health check becomes `ready`, which holds dependents back and restarts nothing, as in Compose.

/** With Docker's defaults, which are more patient than Kedge's. */
const TIMING = [
  ['interval', 'ready_interval', '30s'],
  ['timeout', 'ready_timeout', '30s'],
  ['retries', 'ready_failures', '3'],
] as const;

/** Nothing for NONE. */
function commandOf(test: Field): string[] | undefined {
  const [form, ...words] = typeof test.value === 'string' ? ['CMD-SHELL', test.text()] : test.texts();
  if (form === 'NONE') return undefined;
  if (form === 'CMD' && words.length > 0) return words;
  if (form === 'CMD-SHELL' && words.length > 0) return ['/bin/sh', '-c', words.join(' ')];
  throw test.fault('expected NONE, or CMD or CMD-SHELL and then a command');
}

function probeOf(words: string[]): string | string[] {
  const [only = ''] = words;
  // Kedge refuses a bare `true`, taking it for a slip of YAML.
  return words.length === 1 && parseBoolean(only) !== undefined ? `'${only}'` : commandWords(words);
}

export function convertHealth(draft: Draft): void {
  const check = draft.service.get('healthcheck');
  const isNeeded = isAwaited(draft.name, 'service_healthy', draft.stack);
  if (!check && !isNeeded) return;
  const test = check?.get('test');
  const command = test && commandOf(test);
  if (check && (check.get('disable')?.boolean() || (test && !command))) {
    if (isNeeded) throw check.fault('it is disabled, but another service waits for this one to be healthy');
    draft.append('run_args', '--no-healthcheck');
    check.dismiss();
    return;
  }
  draft.set('ready', command ? probeOf(command) : 'healthcheck', test);
  for (const [key, keyword, usual] of TIMING) {
    const field = check?.get(key);
    const text = field && !/^0[a-z]*$/.test(field.text()) ? field.text() : usual;
    draft.set(keyword, key === 'retries' && /^\d+$/.test(text) ? Number(text) : text, field);
  }
  // Until its first pass, Kedge probes often and counts no failure against the container.
  for (const key of ['start_period', 'start_interval']) check?.get(key)?.dismiss();
}
