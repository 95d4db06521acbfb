import { CLUSTER_OBJECT, clusterKind } from '../../crds/cluster.js';
import { findKind } from '../../crds/index.js';
import { membershipKind } from '../../crds/membership.js';
import type { KedgeObject } from '../../crds/meta.js';
import { userKind } from '../../crds/user.js';
import { admitAll } from '../admission/admit.js';
import { type Validator, validatorFor } from '../admission/custom-kinds.js';
import { shrinkProblems } from '../admission/shrinking.js';
import { isWorking } from '../cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../cluster/membership/store.js';
import { describeObject } from '../config/language/object-path.js';
import { hasCode, KedgeError, messageOf } from '../errors.js';
import {
  type RestoreOptions,
  RestoreOutcome,
  type RestoreResponse,
  type RestoreResult,
} from '../gen/kedge/v1/recovery_service.js';
import { kindsIn } from '../kinds/defined-kinds.js';
import {
  BACKED_UP_KEYS,
  type Backup,
  isBackedUp,
  isKindBackedUp,
  KEY_NAMES,
  type KeyName,
} from '../recovery/backup.js';
import { hasUsersObjects, isWritten, planRestore, type Step } from '../recovery/restore-plan.js';
import { resealed } from '../secrets/secret-fields.js';
import { inTransactions, objectKey, storedSize, writeObjects } from '../store/objects.js';
import type { Store } from '../store/store.js';
import { plural } from '../util/text.js';
import { type ApiContext, catchUp } from './context.js';
import { admissionContext } from './objects/apply.js';
import { isDefinitionObject } from './objects/definitions.js';
import { retryingConflicts } from './retry.js';

/** Of the event that ends a restore. */
export const RESTORED = 'Restored';

/** Half a restore is worse than a whole one that nobody waits for. */
const NEVER_ABORTED = new AbortController().signal;

const KEY_NOTES: Record<KeyName, string> = {
  ca: 'clients need the authority of the backup from now on; `kedge ca` prints it',
  seal: 'what was sealed for the key that it replaces no longer opens',
};

const presentIn = ({ mirror }: ApiContext): KedgeObject[] =>
  kindsIn(mirror)
    .all.filter(isKindBackedUp)
    .flatMap((kind) => mirror.list(kind))
    .filter(isBackedUp);

function stepsFor(api: ApiContext, backup: Backup, { prune, takeOver }: RestoreOptions): Step[] {
  const node = api.evalContext().nodename;
  const members = api.mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec.members;
  const workers = members ? Object.keys(members).filter((name) => !members[name]?.isWitness) : [node];
  const absentees = members ? workers.filter((name) => !isWorking(members[name])) : [];
  return planRestore({
    backup,
    present: presentIn(api),
    destination: { node, workers, absentees, isClustered: members !== undefined },
    prune,
    takeOver,
    sealed(object) {
      const kind = findKind(object.kind);
      return resealed(object, kind && api.mirror.get(kind, objectKey(object.metadata)), api.vault);
    },
    objection(next, previous) {
      const [problem] = shrinkProblems(next, previous, admissionContext(api));
      return problem && `${problem.path.join('.')}: ${problem.message}`;
    },
  });
}

/** An authority that has only been renewed since is the same one, and the seal key may have got successors. */
function covers(name: KeyName, presentJson: string, savedJson: string): boolean {
  const [present, saved] = [JSON.parse(presentJson), JSON.parse(savedJson)];
  return name === 'ca' ? present.key === saved.key : present.endsWith(saved);
}

async function keyResults({ store, vault }: ApiContext, { keys }: Backup): Promise<RestoreResult[]> {
  const results: RestoreResult[] = [];
  for (const name of KEY_NAMES) {
    const saved = keys[name];
    if (saved === undefined) continue;
    const found = await store.get(BACKED_UP_KEYS[name]);
    const isSame = found && covers(name, vault.unseal(found.value, found.key), saved);
    const change = found ? RestoreOutcome.CONFIGURED : RestoreOutcome.CREATED;
    results.push({
      ref: { kind: 'Key', namespace: '', name },
      outcome: isSame ? RestoreOutcome.UNCHANGED : change,
      note: found && !isSame ? KEY_NOTES[name] : '',
    });
  }
  return results;
}

async function writeKeys(
  { store, vault }: ApiContext,
  { keys }: Backup,
  results: RestoreResult[],
): Promise<void> {
  const operations = KEY_NAMES.filter((name) =>
    results.some(({ ref, outcome }) => ref?.name === name && outcome !== RestoreOutcome.UNCHANGED),
  ).map((name) => ({ key: BACKED_UP_KEYS[name], value: vault.seal(keys[name] ?? '', BACKED_UP_KEYS[name]) }));
  if (operations.length > 0) await store.transact({ preconditions: [], operations });
}

/** A user begins a part, so that its credentials come with it. A second try would take them for revoked. */
function partsOf(store: Store, objects: readonly KedgeObject[]): KedgeObject[][] {
  const groups: KedgeObject[][] = [[]];
  for (const object of objects) {
    if (object.kind === userKind.name && Number.isFinite(store.maxOperations)) groups.push([]);
    groups.at(-1)?.push(object);
  }
  return groups.flatMap((group) => inTransactions(store, group, storedSize));
}

async function carryOut(
  api: ApiContext,
  backup: Backup,
  options: RestoreOptions,
  keys: RestoreResult[],
): Promise<void> {
  const record = (reason: string, message: string): Promise<number> => {
    const subject = { kind: clusterKind.name, metadata: { name: CLUSTER_OBJECT } };
    const event = api.events.build(subject, { type: 'Normal', reason, message }, api.caller.name);
    api.events.log(event);
    return writeObjects(api.store, [event]);
  };
  const which = `the backup that ${backup.node} made at ${backup.createdAt}`;
  await record('Restoring', `Restoring ${which}.`);
  let count = 0;
  try {
    await writeKeys(api, backup, keys);
    await retryingConflicts(NEVER_ABORTED, async () => {
      await catchUp(api, NEVER_ABORTED);
      const objects = stepsFor(api, backup, options)
        .filter(isWritten)
        .map(({ object }) => object);
      for (const part of partsOf(api.store, objects)) {
        await writeObjects(api.store, part);
        count += part.length;
      }
    });
    await record(RESTORED, `Restored ${which}, which changed ${plural(count, 'object')}.`);
  } catch (error) {
    const code = error instanceof KedgeError && !hasCode(error, 'unavailable') ? error.code : 'precondition';
    throw new KedgeError(
      code,
      `the restore stopped after ${plural(count, 'object')}, and running it again with --overwrite finishes it: ${messageOf(error)}`,
    );
  }
}

/** A definition that an apply would refuse could hide the objects that are here. */
function assertKindsFit(api: ApiContext, { objects }: Backup, validator: Validator | undefined): void {
  const definitions = objects.filter(isDefinitionObject);
  const [fault] = admitAll(
    definitions.map((value) => ({ value, lenient: false })),
    { ...admissionContext(api), validator },
  ).errors;
  const definition = fault && definitions[fault.index];
  if (definition)
    throw new KedgeError(
      'precondition',
      `${describeObject(definition)} cannot be restored: ${fault.path.join('.')}: ${fault.message}`,
    );
}

export async function restore(
  api: ApiContext,
  backup: Backup,
  options: RestoreOptions,
  signal: AbortSignal,
): Promise<RestoreResponse> {
  await catchUp(api, signal);
  assertKindsFit(api, backup, await validatorFor(backup.objects.map((value) => ({ value }))));
  const needsOverwrite = hasUsersObjects(presentIn(api));
  if (needsOverwrite && !options.overwrite && !options.dryRun)
    throw new KedgeError(
      'precondition',
      'the store has objects already; see what would change with --dry-run, and then add --overwrite',
    );
  const steps = stepsFor(api, backup, options);
  const keys = await keyResults(api, backup);
  signal.throwIfAborted();
  if (!options.dryRun) await carryOut(api, backup, options, keys);
  const objects = steps.map(({ outcome, note = '', object: { kind, metadata } }) => ({
    ref: { kind, namespace: metadata.namespace ?? '', name: metadata.name },
    outcome,
    note,
  }));
  return { createdAt: backup.createdAt, node: backup.node, results: [...keys, ...objects], needsOverwrite };
}
