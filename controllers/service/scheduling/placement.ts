import type { InstanceReport } from '../../../crds/instance.js';
import { type Request, startsSomething } from '../../../crds/orders.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { type Affinity, brokenHardRule, brokenSoftRules } from './affinity.js';
import { absenceOf, type Candidate, isFrozen, isGone, isSeenUp, isWorking, wasPlaced } from './candidates.js';
import { isRestless, rank } from './ranking.js';

// Which nodes a service is to run on. A pure function of a snapshot. Whether they may yet is up to claims.ts.

export interface Snapshot {
  path: { namespace: string; name: string };
  values: ObjectValues;
  /** In the order of `nodes`. */
  candidates: Candidate[];
  affinities: Affinity[];
  /** Why its storage keeps it off a node. */
  exclusions: ReadonlyMap<string, string>;
  /** For a volume that goes by its consumers: the nodes on which they ask for it. */
  demand: string[] | undefined;
  /** An order that no instance has been handed yet. It has its say in placement only this once. */
  newRequest: Request | undefined;
  /** The nodes that the service has left after a failure, and why. */
  failures: ReadonlyMap<string, string>;
  /** A new spec is on its way through the instances, and must not be carried to more nodes by failing. */
  isRolling: boolean;
}

/** Why a node was chosen, or was not. */
export interface Explanation {
  cause:
    | 'chosen'
    | 'rank'
    | 'storage'
    | 'hard_affinity'
    | 'hard_anti_affinity'
    | 'node'
    | 'order'
    | 'spec'
    | 'failure';
  /** A clause, for people. */
  text: string;
}

/** Why a node that has the service would be better off without it. */
type Trouble = 'lost' | 'stopped' | 'excluded' | 'affinity' | InstanceReport['yields'];

const because = (cause: Explanation['cause'], text: string | false | undefined): Explanation | undefined =>
  text ? { cause, text } : undefined;

export const describeChoice = ({ cause, text }: Explanation): string =>
  `${cause === 'chosen' ? 'Chosen' : 'Not chosen'}: ${text}.`;

export interface Placement {
  /** Best first. */
  placed: string[];
  /** All its nodes, best first. */
  ranked: string[];
  /** Where a `giveback` would put it. */
  leaders: string[];
  /** The nodes that are ranked best, whatever state they are in. */
  homes: string[];
  /** For each node that the service is leaving, why, unless that was ordered. */
  departures: Map<string, string | undefined>;
  reasons: Map<string, Explanation>;
  /** For each placed node that cannot run the service, why it has not moved. */
  stuck: Map<string, string>;
  /** Why the new request cannot be met. */
  refusal?: string;
  /** How many instances are wanted, and how many may be up for the service to count as up. */
  wanted: number;
  least: number;
  most: number;
}

const clamp = (value: number, low: number, high: number): number => Math.min(Math.max(value, low), high);
const nodesOf = (candidates: readonly Candidate[]): string[] => candidates.map(({ node }) => node);
const ordinal = (place: number): string => ['first', 'second', 'third'][place] ?? `number ${place + 1}`;

export function boundsOf(
  values: ObjectValues,
  nodeCount: number,
): Pick<Placement, 'wanted' | 'least' | 'most'> {
  if (values.topology === 'replicated') return { wanted: nodeCount, least: 1, most: nodeCount };
  if (values.topology !== 'flex') return { wanted: 1, least: 1, most: 1 };
  const least = clamp(values.flex_min, 0, nodeCount);
  const most = clamp(values.flex_max || nodeCount, least, nodeCount);
  return { wanted: clamp(values.flex_target, least, most), least, most };
}

class Chooser {
  readonly #ranked: Candidate[];
  readonly #present: Candidate[];
  readonly #bounds: ReturnType<typeof boundsOf>;

  constructor(private readonly snapshot: Snapshot) {
    const { values, candidates, path, affinities } = snapshot;
    const byPolicy = rank(
      values.placement,
      candidates.filter(({ role }) => role === 'node'),
      path,
    );
    const dislike = ({ node }: Candidate): number => brokenSoftRules(affinities, node).length;
    this.#ranked = byPolicy.sort((a, b) => dislike(a) - dislike(b));
    this.#present = [...this.#ranked, ...candidates.filter(({ role }) => role === 'drp')];
    this.#bounds = boundsOf(values, this.#ranked.length);
  }

  place(): Placement {
    const { demand } = this.snapshot;
    const ordered = demand ? undefined : this.#ordered();
    const refusal = ordered
      ?.map((candidate) => (typeof candidate === 'string' ? candidate : this.#impediment(candidate)?.text))
      .find(Boolean);
    const placed =
      ordered && !refusal ? (ordered as Candidate[]) : demand ? this.#demanded(demand) : this.#unordered();
    const eligible = this.#ranked.filter((candidate) => !this.#obstacle(candidate));
    const { placement } = this.snapshot.values;
    const leaders =
      isRestless(placement) || placement === 'none' || demand
        ? placed
        : eligible.slice(0, this.#bounds.wanted);
    const left = this.snapshot.candidates.filter(
      (candidate) => candidate.instance && !candidate.instance.spec.isSpare && !placed.includes(candidate),
    );
    const troubled = placed.filter((candidate) => isGone(candidate) || this.#trouble(candidate));
    return {
      ...this.#bounds,
      refusal,
      placed: nodesOf(this.#present.filter((candidate) => placed.includes(candidate))),
      ranked: nodesOf(this.#ranked),
      leaders: nodesOf(leaders),
      homes: nodesOf(leaders === placed ? placed : this.#ranked.slice(0, this.#bounds.wanted)),
      departures: new Map(
        left.map((candidate) => [candidate.node, this.#whyLeft(candidate, placed === ordered)]),
      ),
      reasons: new Map(
        this.#present.map((candidate) => [candidate.node, this.#reason(candidate, placed, leaders)]),
      ),
      stuck: new Map(troubled.map((candidate) => [candidate.node, this.#whyStuck(candidate)])),
    };
  }

  /** With one node there is nowhere else, so its state is no reason to take the service off it. */
  get #isSole(): boolean {
    return this.#present.length === 1;
  }

  /** What not even an order overcomes. */
  #impediment(candidate: Candidate): Explanation | undefined {
    const { node, report, instance } = candidate;
    const broken =
      because('storage', this.snapshot.exclusions.get(node)) ??
      brokenHardRule(this.snapshot.affinities, node, wasPlaced(candidate));
    if (broken || this.#isSole) return broken;
    const isDisabled = candidate.isDisabled || report?.conditions[0]?.reason === 'Disabled';
    return (
      because('spec', isDisabled && !wasPlaced(candidate) && `it is disabled on ${node}`) ??
      because(
        'node',
        absenceOf(candidate) ?? (instance?.status?.yields === 'shut down' && `${node} is drained`),
      )
    );
  }

  /** Why Kedge would not choose the candidate by itself. */
  #obstacle(candidate: Candidate): Explanation | undefined {
    const { node, role, host, orders } = candidate;
    if (role === 'drp')
      return because('spec', `${node} is a recovery node, which only \`switch --node\` chooses`);
    const impediment = this.#impediment(candidate);
    if (impediment || this.#isSole) return impediment;
    // Each of its nodes has a copy. What follows bears only on which of them is the primary.
    if (this.snapshot.values.topology === 'replicated') return undefined;
    const failure = this.snapshot.failures.get(node);
    return (
      because('order', host.isFrozen && `${node} is frozen`) ??
      because('order', orders.stopped && 'the instance is stopped by an order') ??
      because('order', orders.frozen && 'the instance is frozen') ??
      because('failure', failure && `it failed there (${failure}), and \`clear\` forgets that`) ??
      because(
        'spec',
        this.snapshot.values.placement === 'none' && 'placement is none, so `switch --node` must choose',
      )
    );
  }

  /** This holds whatever `orchestrate` says. */
  #trouble(candidate: Candidate): Trouble | undefined {
    const { report, orders, node } = candidate;
    if (isGone(candidate)) return 'lost';
    if (orders.stopped || candidate.instance?.status?.yields === 'shut down') return 'stopped';
    // A frozen instance would not stop.
    if (isFrozen(candidate) || orders.hold) return undefined;
    if (this.snapshot.exclusions.has(node)) return 'excluded';
    const yields = this.snapshot.isRolling ? undefined : report?.yields;
    return yields ?? (brokenHardRule(this.snapshot.affinities, node, true) && 'affinity');
  }

  /** The candidates that may take over from one in trouble. */
  #failoverTargetsOf(candidate: Candidate, eligible: readonly Candidate[]): readonly Candidate[] {
    const { orchestrate } = this.snapshot.values;
    const trouble = this.#trouble(candidate);
    if (!trouble) return [];
    if (orchestrate === 'ha' || trouble === 'monitor action' || trouble === 'excluded') return eligible;
    const natural = this.#ranked.slice(0, this.#bounds.wanted);
    return orchestrate === 'start' && trouble === 'lost'
      ? eligible.filter((target) => natural.includes(target))
      : [];
  }

  #whyLeft(candidate: Candidate, isOrdered: boolean): string | undefined {
    if (isOrdered || this.snapshot.demand) return undefined;
    if (candidate.role === 'former') return `${candidate.node} is no longer one of its nodes`;
    const trouble = this.#trouble(candidate);
    if (trouble === 'start failed') return 'its start has failed there';
    return trouble === 'monitor action' ? 'a monitored resource is down' : this.#obstacle(candidate)?.text;
  }

  #whyStuck(candidate: Candidate): string {
    const { orchestrate } = this.snapshot.values;
    if (this.#isSole) return 'it has no other node';
    const mayMove = orchestrate === 'ha' || this.#trouble(candidate) === 'monitor action';
    const [exclusion] = this.#present.flatMap(({ node }) =>
      node === candidate.node ? [] : (this.snapshot.exclusions.get(node) ?? []),
    );
    return mayMove
      ? `no other node can take it${exclusion ? `: ${exclusion}` : ''}`
      : `orchestrate is ${orchestrate}, so only a \`switch\` moves it`;
  }

  /** Where an order wants the service, if it says. A text in place of a candidate is why there is none. */
  #ordered(): (Candidate | string)[] | undefined {
    const { newRequest: request, values } = this.snapshot;
    const candidateOf = (node: string): Candidate | string =>
      this.#present.find((candidate) => candidate.node === node) ??
      `${node} is not one of the service's nodes`;
    const eligible = this.#ranked.filter((candidate) => !this.#obstacle(candidate));
    const orNone = (candidates: Candidate[]): (Candidate | string)[] =>
      candidates.length > 0
        ? candidates.slice(0, this.#bounds.wanted)
        : ['no node can take it; `describe` tells why'];
    if (request?.action === 'giveback') return orNone(eligible);
    if (request?.action === 'switch') {
      const spare = eligible.filter((candidate) => !wasPlaced(candidate));
      const staying = this.#present.filter(
        (candidate) =>
          wasPlaced(candidate) && !request.to?.includes(candidate.node) && !this.#impediment(candidate),
      );
      if (request.to)
        return [...request.to.map(candidateOf), ...staying].slice(
          0,
          Math.max(this.#bounds.wanted, request.to.length),
        );
      return orNone(spare.length > 0 ? [...spare, ...staying] : []);
    }
    const isLocalStart =
      request?.node !== undefined && startsSomething(request) && values.topology === 'failover';
    const isUpElsewhere = this.#present.some(
      (candidate) => candidate.node !== request?.node && isSeenUp(candidate),
    );
    return isLocalStart && !isUpElsewhere ? [candidateOf(request.node as string)] : undefined;
  }

  /** A volume goes to where it is asked for, once every node has said what it has of it. Unasked, it stays. */
  #demanded(demand: readonly string[]): Candidate[] {
    const { exclusions, values } = this.snapshot;
    if (this.#isSole)
      return this.#present.filter((candidate) => wasPlaced(candidate) || !exclusions.has(candidate.node));
    const before = this.#present.filter(wasPlaced);
    const asking = this.#present.filter(
      (candidate) => demand.includes(candidate.node) && !isGone(candidate) && !exclusions.has(candidate.node),
    );
    if (
      asking.length === 0 ||
      this.#present.some((candidate) => isWorking(candidate) && !candidate.instance?.status)
    )
      return before;
    return values.topology === 'flex' ? asking : [...asking.filter(wasPlaced), ...asking].slice(0, 1);
  }

  /** The service stays where it is, but for the candidates in trouble that have an failover target. */
  #unordered(): Candidate[] {
    const { newRequest: request, values } = this.snapshot;
    const { wanted, most } = this.#bounds;
    // A `start` of what is down begins afresh, on the best nodes.
    const isFreshStart =
      request &&
      values.topology !== 'replicated' &&
      !request.node &&
      ['start', 'provision'].includes(request.action) &&
      values.placement !== 'none';
    const isPinned = (candidate: Candidate): boolean =>
      candidate.orders.started === true && values.topology === 'flex';
    const before = this.#present.filter(
      (candidate) => wasPlaced(candidate) && (!isFreshStart || this.#isSole || isSeenUp(candidate)),
    );
    const eligible = this.#ranked.filter(
      (candidate) => !before.includes(candidate) && !this.#obstacle(candidate),
    );
    const healthyFirst = before.toSorted(
      (a, b) => Number(Boolean(this.#trouble(a))) - Number(Boolean(this.#trouble(b))),
    );
    const kept = healthyFirst.filter((candidate) => !isPinned(candidate)).slice(0, wanted);
    const pinned = this.#present.filter(
      (candidate) => isPinned(candidate) && (wasPlaced(candidate) || !this.#impediment(candidate)),
    );
    const placed = new Set([...kept, ...pinned].slice(0, Math.max(most, 1)));
    for (const candidate of eligible) if (placed.size < wanted) placed.add(candidate);
    for (const candidate of [...placed].slice(0, wanted)) {
      const target = this.#failoverTargetsOf(candidate, eligible).find((other) => !placed.has(other));
      if (target) placed.add(target).delete(candidate);
    }
    return placed.size === 0 && isFreshStart ? this.#present.filter(wasPlaced) : [...placed];
  }

  #reason(candidate: Candidate, placed: readonly Candidate[], leaders: readonly Candidate[]): Explanation {
    const { values, affinities, demand, exclusions } = this.snapshot;
    if (demand && placed.includes(candidate)) return { cause: 'chosen', text: 'it was last asked for here' };
    if (demand)
      return { cause: 'storage', text: exclusions.get(candidate.node) ?? 'it goes where its consumers do' };
    const [disliked] = brokenSoftRules(affinities, candidate.node);
    const why = disliked ? `, after its ${disliked.keyword} with ${disliked.other}` : '';
    const place = isRestless(values.placement) ? 'ranked' : ordinal(this.#ranked.indexOf(candidate));
    const ranking = `${place} by ${values.placement}${why}`;
    const noReturn = 'nothing moves back without a `giveback`';
    if (!placed.includes(candidate))
      return (
        this.#obstacle(candidate) ?? {
          cause: 'rank',
          text: leaders.includes(candidate) ? `${ranking}, but ${noReturn}` : ranking,
        }
      );
    const isBest = leaders.includes(candidate) && values.placement !== 'none';
    return { cause: 'chosen', text: isBest ? ranking : `it was placed here, and ${noReturn}` };
  }
}

export function place(snapshot: Snapshot): Placement {
  return new Chooser(snapshot).place();
}
