import { currentCondition } from '../../crds/conditions.js';
import { describeJobFailure, jobOutcomesOf, overdueTasksOf } from '../../crds/job-outcomes.js';
import type { Service } from '../../crds/service.js';
import { runnableKind } from '../../crds/volume.js';
import { describeObject } from '../config/language/object-path.js';
import { plural } from '../util/text.js';
import { error, type Finding, note, ok, orElse, warning } from './finding.js';
import type { Survey } from './survey.js';

// Expiry dates and stalled objects, as a pure function of what the daemon tells.

const DAY_MS = 86_400_000;
const MOST_STALLED_SHOWN = 10;

interface Expiry {
  what: string;
  at: string | undefined;
  /** How long before its end it is worth a warning. */
  days: number;
  remedy: string;
  /** Its end breaks nothing in the cluster. */
  isOfUser?: boolean;
}

function expiriesOf({ nodes, credentials }: Survey): Expiry[] {
  const authority = nodes.flatMap(({ status }) => status?.authorityExpiresAt ?? []).sort()[0];
  const renewing = 'Run `kedge cluster renew`.';
  return [
    ...nodes.map(({ metadata, status }) => ({
      what: `The certificate of ${metadata.name}`,
      at: status?.certificateExpiresAt,
      days: 30,
      remedy: `${renewing} A daemon that runs does so by itself.`,
    })),
    { what: "The authority's certificate", at: authority, days: 90, remedy: renewing },
    ...credentials
      .filter(({ spec }) => spec.type === 'certificate')
      .map(({ metadata, spec }) => ({
        what: `The certificate ${metadata.name} of the user ${spec.user}`,
        at: spec.expiresAt,
        days: 14,
        remedy: `Run \`kedge certificate create ${spec.user}\`, and revoke the old one.`,
        isOfUser: true,
      })),
  ].filter(({ at }) => at);
}

export function checkCertificates(survey: Survey, now: number): Finding[] {
  const expiries = expiriesOf(survey);
  const findings = expiries.flatMap(({ what, at = '', days, remedy, isOfUser }) => {
    const leftMs = Date.parse(at) - now;
    if (leftMs > days * DAY_MS) return [];
    if (leftMs > 0) return warning('certificates', `${what} ends at ${at}.`, remedy);
    return (isOfUser ? warning : error)('certificates', `${what} ended at ${at}.`, remedy);
  });
  const first = expiries.map(({ at }) => at).sort()[0];
  return first
    ? orElse(findings, ok('certificates', `The first to end lasts until ${first.slice(0, 10)}.`))
    : [];
}

export function checkJobs({ objects }: Survey): Finding[] {
  const runnables = objects.filter(({ kind }) => runnableKind(kind)) as Service[];
  return runnables.flatMap((service) => {
    const path = describeObject(service);
    const failed = jobOutcomesOf(service.status?.instances).flatMap((outcome) => {
      const failure = describeJobFailure(outcome);
      const [record, action] = outcome.rid.startsWith('sync#') ? ['logs', 'sync update'] : ['runs', 'run'];
      const remedy = `See \`kedge ${path} ${record}\`. \`kedge ${path} ${action} --rid '${outcome.rid}'\` tries again.`;
      return failure ? warning('objects', `${path}: ${failure}`, remedy) : [];
    });
    const overdue = overdueTasksOf(service.status).map(({ rid, message }) => {
      const next =
        service.status?.dueRuns?.[rid]?.overdue === 'still running'
          ? 'Set `timeout` to end runs that hang, or raise `max_delay`.'
          : `\`kedge ${path} run --rid '${rid}'\` runs it now.`;
      return warning('objects', `${path}: ${message}`, `See \`kedge ${path} runs\`. ${next}`);
    });
    return [...failed, ...overdue];
  });
}

export function checkObjects({ objects, cluster }: Survey): Finding[] {
  if (cluster.storeError) return [];
  const stalled = objects.filter((object) => currentCondition(object)?.phase === 'stalled');
  const findings = stalled.slice(0, MOST_STALLED_SHOWN).map((object) => {
    const { namespace, name } = object.metadata;
    const words = `${object.kind.toLowerCase()} ${name}${namespace ? ` -n ${namespace}` : ''}`;
    const message = `${describeObject(object)} is stalled: ${currentCondition(object)?.message}`;
    return error('objects', message, `See \`kedge describe ${words}\`.`);
  });
  const rest = stalled.length - findings.length;
  if (rest > 0)
    findings.push(note('objects', `Also stalled: ${plural(rest, 'more object')}.`, 'See `kedge mon`.'));
  return orElse(findings, ok('objects', 'None is stalled.'));
}
