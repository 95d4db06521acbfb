import { formatPath } from '../../../src/config/language/object-path.js';
import { Interrupted, KedgeError } from '../../../src/errors.js';
import type { NodeAgent } from '../../../src/operations/node-agent.js';
import { ActionFailed } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import { isOptional, roleOf, takesActions } from '../model/declared.js';
import { isTask } from '../model/jobs.js';
import { runTask } from './tasks.js';

/** Carries out an operator's `run`. */
export async function runOnRequest(
  local: LocalInstance,
  { rids, environment, isConfirmed }: Parameters<NodeAgent['runTasks']>[1],
): Promise<void> {
  const refuse = (message: string): KedgeError => new KedgeError('precondition', message);
  if (!local.declared) throw refuse(`the configuration is not valid on this node: ${local.configError}`);
  const named = [...local.declared.resources.values()]
    .filter(isTask)
    .filter(({ config }) => rids?.includes(config.rid) ?? true);
  if (named.length === 0) throw refuse(`${formatPath(local.path)} has no ${rids ? 'such ' : ''}task`);
  const onDuty = named.filter(
    (task) => (roleOf(task) ?? local.replica.activeRole) === local.replica.activeRole,
  );
  const offDuty = named.find((task) => !onDuty.includes(task));
  if (offDuty && (rids || onDuty.length === 0)) {
    const place = roleOf(offDuty) === 'primary' ? 'the primary' : 'a replica';
    throw refuse(
      `${offDuty.config.rid} runs only on ${place}, which ${local.spec?.node} is not; name one with --node`,
    );
  }
  const chosen = local.declared.object.disable ? [] : onDuty.filter(takesActions);
  for (const task of onDuty)
    if (!chosen.includes(task)) local.log(task.config.rid, 'run skipped: it is disabled', 'warning');
  const unconfirmed = isConfirmed ? [] : chosen.filter(({ values }) => values.confirmation);
  if (unconfirmed.length > 0) {
    const problems = unconfirmed.map(({ config }) => ({
      index: 0,
      path: ['spec', 'resources', config.rid, 'confirmation'],
      message: 'needs confirmation',
    }));
    throw new KedgeError(
      'precondition',
      `${unconfirmed.map(({ config }) => config.rid).join(', ')} must be confirmed; add --confirm`,
      { problems },
    );
  }
  for (const task of chosen) {
    await runTask(local, task, { environment }).catch((error: unknown) => {
      if (error instanceof ActionFailed && isOptional(task) && chosen.length > 1) return;
      throw error instanceof ActionFailed || error instanceof Interrupted ? refuse(error.message) : error;
    });
  }
}
