import type { Overview, State } from '../protocol.js';
import { byId, fill, h } from './dom.js';
import { badge, sentence, time } from './parts.js';

// Whose view this is, and whether it can be trusted.

function lossOf(overview: Overview | undefined, serverLostAt: string | undefined) {
  if (!serverLostAt) return overview?.loss && { title: 'No news from the daemon', ...overview.loss };
  return {
    title: 'No connection to the dashboard',
    reason: '`kedge dashboard` has ended or does not answer',
    since: overview?.loss?.since ?? serverLostAt,
  };
}

function notices({ viewer, warnings }: Overview): HTMLElement[] {
  const limits = `You see only the namespaces of your grants: ${viewer.grants.join(', ')}. Nodes, links and sources need the role root.`;
  return [
    ...(viewer.isRoot ? [] : [h('p', { class: 'notice' }, limits)]),
    ...warnings.map((text) =>
      h('p', { class: 'notice warn' }, h('strong', {}, 'Warning: '), ...sentence(text)),
    ),
  ];
}

export function drawStatus(
  overview: Overview | undefined,
  serverLostAt: string | undefined,
  troubles: number,
): void {
  const loss = lossOf(overview, serverLostAt);
  const working: State =
    overview && !overview.isLoading ? { word: 'live', tone: 'good' } : { word: 'loading', tone: 'busy' };
  fill(byId('connection'), badge(loss ? { word: 'stale', tone: 'bad' } : working));
  fill(
    byId('loss'),
    loss &&
      h(
        'p',
        {},
        h('strong', {}, `${loss.title}: `),
        ...sentence(loss.reason.replace(/\.?$/, '.')),
        ' What you see has been stale since ',
        time(loss.since),
        '. Trying again.',
      ),
  );
  document.body.classList.toggle('stale', loss !== undefined);
  const prefix = loss ? '(stale) ' : troubles > 0 ? `(${troubles}) ` : '';
  const title = `${prefix}Kedge${overview ? ` on ${overview.node}` : ''}`;
  if (document.title !== title) document.title = title;
  if (!overview) return;
  fill(
    byId('viewer'),
    `as ${overview.viewer.name} · through ${overview.node} · ${overview.hasActions ? 'takes orders' : 'read-only'}`,
  );
  fill(byId('notices'), ...notices(overview));
}
