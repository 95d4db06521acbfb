import { didYouMean } from '../../util/suggest.js';
import type { Field } from '../field.js';
import type { Draft } from './draft.js';
import type { Stack } from './stack.js';

// `depends_on`, and the attributes that imply it.

const CONDITIONS = ['service_started', 'service_healthy', 'service_completed_successfully'] as const;

/** Whether any service waits for this one to meet the condition. */
export function isAwaited(name: string, condition: (typeof CONDITIONS)[number], { project }: Stack): boolean {
  return [...project.services.values()].some(
    (service) => service.get('depends_on')?.get(name)?.get('condition')?.value === condition,
  );
}

function dependOn({ parents, stack }: Draft, name: string, source: Field): void {
  const { services, root } = stack.project;
  if (services.has(name)) parents.add(name);
  else if (root.need('services').mapping().has(name))
    throw source.fault(`${name} is in a profile that is not active; add it with --profile`);
  else throw source.fault(`there is no service ${name}${didYouMean(name, services.keys())}`);
}

function convertDependsOn(draft: Draft): void {
  const { service, stack } = draft;
  for (const [name, settings] of service.get('depends_on')?.mapping() ?? []) {
    const [condition, restart, required] = ['condition', 'restart', 'required'].map((key) =>
      settings.get(key),
    );
    if (condition && !CONDITIONS.some((known) => known === condition.text()))
      throw condition.fault(`expected one of ${CONDITIONS.join(', ')}`);
    if (restart?.boolean())
      stack.warn(restart, `has no equivalent; a restart of ${name} leaves this service running`);
    if (required && !required.boolean()) {
      if (!stack.project.services.has(name)) continue;
      stack.warn(required, `has no equivalent; this service waits for ${name}`);
    }
    dependOn(draft, name, settings);
  }
}

/** Each attribute's keyword and flag. */
const NAMESPACES = {
  network_mode: ['netns', 'network'],
  pid: ['pidns', 'pid'],
  ipc: ['ipcns', 'ipc'],
} as const;

function convertSharing(draft: Draft): void {
  const { service, stack } = draft;
  for (const [key, [keyword, flag]] of Object.entries(NAMESPACES)) {
    const field = service.get(key);
    if (!field?.text()) continue;
    const other = /^service:(.*)/.exec(field.text())?.[1];
    if (other !== undefined) {
      dependOn(draft, other, field);
      draft.shared.push({ owner: other, keyword, flag, field });
    } else if (['host', 'none'].includes(field.text())) draft.set(keyword, field.text(), field);
    else draft.flag(flag, field.text(), field);
    if (field.text().startsWith('container:'))
      stack.warn(
        field,
        'if that container restarts, this one is cut off from it and still shows Ready; restart it too',
      );
  }
  for (const entry of service.get('volumes_from')?.items() ?? []) {
    const [name = '', ...rest] = entry.text().split(':');
    if (name !== 'container') dependOn(draft, name, entry);
    draft.flag(
      'volumes-from',
      (name === 'container' ? rest : [stack.containerName(name), ...rest]).join(':'),
      entry,
    );
  }
}

export function convertDependencies(draft: Draft): void {
  convertDependsOn(draft);
  convertSharing(draft);
  for (const link of draft.service.get('links')?.items() ?? [])
    dependOn(draft, link.text().split(':')[0] ?? '', link);
}
