import { didYouMean } from '../../util/suggest.js';
import type { Field } from '../field.js';
import { PLAIN_ATTRIBUTES } from './attributes.js';
import type { Stack } from './stack.js';

// Goes over the file once it is converted, for what was left out.

const COMMON_ATTRIBUTES = [
  ...PLAIN_ATTRIBUTES,
  ...'command configs container_name depends_on deploy entrypoint env_file environment healthcheck'.split(
    ' ',
  ),
  ...'image labels mem_limit networks ports restart secrets volumes'.split(' '),
];
/** Compose's own, which are near enough to those above to be taken for typos. */
const UNSUPPORTED = ['pre_start', 'cpu_count', 'cpu_percent', 'cpu_rt_period', 'label_file'];
const SECTIONS = ['networks', 'volumes', 'secrets', 'configs'];

function reportWithin(field: Field, stack: Stack, candidates: readonly string[] = []): void {
  const entries =
    field.value instanceof Map ? [...field.value] : field.children.map((item) => ['', item] as const);
  for (const [key, child] of entries) {
    if (child.value === null || (key.startsWith('x-') && !child.isRead)) continue;
    if (child.isRead) {
      reportWithin(child, stack);
      continue;
    }
    const hint = candidates.includes(key) || UNSUPPORTED.includes(key) ? '' : didYouMean(key, candidates);
    // A misspelt `volumes` would lose data, and Compose refuses it too.
    if (hint)
      stack.report.add({
        severity: 'error',
        ...child.place,
        message: `Compose has no such attribute${hint}`,
      });
    else stack.warn(child, 'has no equivalent, and is left out');
    child.dismiss();
  }
}

export function reportLeftOut(stack: Stack): void {
  const { root, services } = stack.project;
  for (const service of services.values()) reportWithin(service, stack, COMMON_ATTRIBUTES);
  for (const entry of SECTIONS.flatMap((section) => [...(root.get(section)?.mapping().values() ?? [])])) {
    if (entry.isRead) continue;
    stack.warn(entry, 'no imported service uses it, so it is left out');
    entry.dismiss();
  }
  reportWithin(root, stack);
}
