import type { Field } from '../field.js';
import { convertAttributes } from './attributes.js';
import { convertDataFiles } from './data-files.js';
import { convertDependencies, isAwaited } from './dependencies.js';
import { Draft, type Keywords } from './draft.js';
import { convertEnvironment } from './environment.js';
import { convertHealth } from './health.js';
import { convertLimits } from './limits.js';
import { convertNetworks, joinCommand } from './networks.js';
import { convertPorts } from './ports.js';
import { convertCommand, convertImage, convertRestart } from './process.js';
import { convertShared } from './sharing.js';
import { objectName, type Stack } from './stack.js';
import { convertVolumes } from './volumes.js';

// Makes Services of Compose's services.

const MOST_REPLICAS = 100;

function replicasOf(service: Field): number {
  const deploy = service.get('deploy');
  if (deploy?.get('mode')?.value === 'replicated') deploy.need('mode').dismiss();
  const field = deploy?.get('replicas') ?? service.get('scale');
  if (!field) return 1;
  if (field.count() > MOST_REPLICAS) throw field.fault(`the limit is ${MOST_REPLICAS} replicas`);
  if (field.count() > 1 && service.get('container_name'))
    throw field.fault('several containers cannot share a container_name');
  return field.count();
}

/** A job that others wait for is a step of the start, which ends before they begin. */
function convertLifetime(draft: Draft): void {
  if (isAwaited(draft.name, 'service_completed_successfully', draft.stack)) {
    draft.set('detach', false);
    draft.runsOnce = draft.service.get('restart') ?? draft.service;
    // Kedge tries a failed start again, and leaves one that succeeded alone.
    draft.service.get('restart')?.dismiss();
    return;
  }
  convertRestart(draft);
  convertHealth(draft);
}

/** A seed or a restore would run again over live data. */
function warnOfBoot({ name, runsOnce, stack }: Draft, drafts: Draft[]): void {
  if (!runsOnce) return;
  const path = `${stack.namespace}/svc/${objectName(name)}`;
  // A stopped parent holds its children back, and one that does not exist does not.
  const remedy = drafts.some(({ parents }) => parents.has(name))
    ? `\`kedge ${path} delete\` once it has run, and take it out of the manifests`
    : `\`kedge ${path} stop\` once it has run`;
  stack.warn(
    runsOnce,
    `Kedge runs this again at each boot, which Docker does not; if that could do harm, run ${remedy}`,
  );
}

const STEPS = [
  convertImage,
  convertCommand,
  convertEnvironment,
  convertNetworks,
  convertPorts,
  convertVolumes,
  convertDataFiles,
  convertDependencies,
  convertLifetime,
  convertLimits,
  convertAttributes,
];

function containerOf(draft: Draft, replica: number): Keywords {
  const { stack, required, laterNetworks } = draft;
  const name = stack.containerName(draft.name, replica);
  return {
    type: stack.options.engine,
    name,
    ...draft.keywords,
    ...(required.size > 0 && { blocking_pre_start: [...required].join(' && ') }),
    ...(laterNetworks.size > 0 && { blocking_post_start: joinCommand(draft, name) }),
  };
}

function draftOf(name: string, service: Field, stack: Stack): Draft {
  if (!/^[\w.-]+$/.test(name))
    throw service.fault('the name of a service has letters, digits and any of _ . -');
  stack.claim('Service', objectName(name), service);
  const draft = new Draft(name, service, stack);
  for (const step of STEPS) stack.report.attempt(() => step(draft));
  draft.replicas = replicasOf(service);
  return draft;
}

function addService(draft: Draft, drafts: Draft[]): void {
  const { name, service, stack, replicas, guests } = draft;
  const containers = [
    ...Array.from({ length: Math.max(replicas, 1) }, (_, index) => containerOf(draft, index + 1)),
    ...guests.map((guest) => containerOf(guest, 1)),
  ].map((keywords, index) => [`container#${index + 1}`, keywords]);
  const parents = [...draft.parents].map((parent) =>
    objectName(drafts.find((one) => one.name === parent)?.host?.name ?? parent),
  );
  const storage = [draft, ...guests].flatMap((one) => Object.entries(one.storage));
  const spec = {
    ...(replicas === 0 && { state: 'stopped' }),
    ...(parents.length > 0 && { parents: [...new Set(parents)] }),
    resources: Object.fromEntries([...storage, ...containers]),
  };
  const sourceOf = ([, key, rid, keyword = '']: readonly string[]): Field | undefined => {
    if (key === 'parents') return service.get('depends_on');
    const owner = guests.find((_, index) => rid === `container#${index + 2}`) ?? draft;
    return (
      (keyword === 'name' ? owner.service.get('container_name') : owner.sources.get(keyword)) ?? owner.service
    );
  };
  stack.add({ kind: 'Service', name: objectName(name), spec }, (path) => (sourceOf(path) ?? service).place);
}

export function convertServices(stack: Stack): void {
  const { project, report } = stack;
  const drafts = [...project.services].flatMap(
    ([name, service]) => report.attempt(() => draftOf(name, service, stack)) ?? [],
  );
  for (const draft of drafts) {
    warnOfBoot(draft, drafts);
    report.attempt(() => convertShared(draft, drafts));
  }
  for (const draft of drafts) if (!draft.host) report.attempt(() => addService(draft, drafts));
}
