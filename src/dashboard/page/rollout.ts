import type { ObjectView, RevisionView, RolloutView } from '../protocol.js';
import { type Child, h } from './dom.js';
import { rollbackButton } from './order-buttons.js';
import { chips, counted, mark, sentence, time } from './parts.js';

const WAITS = {
  resume: 'It takes no change until `kedge rollout resume`.',
  canary: 'The canaries have passed, and the rest waits for `kedge rollout resume`.',
  'another ready instance': 'It waits for another instance to be ready, or for `kedge rollout resume`.',
};

function progress({ revision, declaredRevision, unit, total, outdated, awaits }: RolloutView): HTMLElement {
  const done = Math.max(0, total - outdated.length);
  return h(
    'p',
    { id: 'rollout-progress' },
    h('progress', { max: String(total), value: String(done), 'aria-label': 'Rollout' }),
    ` Revision ${revision}`,
    revision !== declaredRevision && `, rolled back from ${declaredRevision},`,
    ` is on ${done} of ${counted(total, unit)}. `,
    outdated.length > 0 && `Outdated: ${outdated.join(', ')}. `,
    ...(awaits ? sentence(WAITS[awaits]) : []),
  );
}

function revisionRow(object: ObjectView, rollout: RolloutView, revision: RevisionView): HTMLElement {
  const { number, by, commit, changed, hasSpec } = revision;
  const outcome = rollout.outcomes[number];
  return h(
    'li',
    { 'data-revision': String(number) },
    h(
      'div',
      { class: 'heading' },
      h('strong', {}, String(number)),
      outcome && mark(outcome),
      h('span', { class: 'muted' }, revision.time && time(revision.time), by && ` by ${by}`),
      commit && h('code', { title: commit }, commit.slice(0, 12)),
      h('span', {}, hasSpec && number !== rollout.revision && rollbackButton(object, number)),
    ),
    changed.length > 0 &&
      h('p', { class: 'chips' }, h('span', { class: 'muted' }, 'Changed'), ...chips(changed)),
  );
}

/** How far the latest change has got, and the revisions, the newest first. */
export function rolloutSection(object: ObjectView, revisions: RevisionView[]): Child[] {
  const { rollout } = object;
  if (!rollout) return [];
  return [
    h('h3', {}, 'Rollout ', mark(rollout.state)),
    progress(rollout),
    revisions.length === 0 && h('p', { class: 'muted' }, 'No revision is kept, or none that you may see.'),
    h('ol', { class: 'revisions' }, ...revisions.map((revision) => revisionRow(object, rollout, revision))),
  ];
}
