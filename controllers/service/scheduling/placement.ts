import type { InstanceReport } from '../../../crds/instance.js';
import { type Request, startsSomething } from '../../../crds/orders.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { type Affinity, brokenHardRule, brokenSoftRules } from './affinity.js';
import { absenceOf, isFrozen, isGone, isSeenUp, isWorking, type Seat, wasPlaced } from './candidates.js';
import { isRestless, rank } from './ranking.js';

// Which nodes a service is to run on. A pure function of a snapshot. Whether they may yet is up to claims.ts.

export interface Snapshot {
  path: { namespace: string; name: string };
  values: ObjectValues;
  /** In the order of `nodes`. */
  seats: Seat[];
  affinities: Affinity[];
  /** Why its storage keeps it off a node. */
  bars: ReadonlyMap<string, string>;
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
const nodesOf = (seats: readonly Seat[]): string[] => seats.map(({ node }) => node);
const ordinal = (place: number): string => ['first', 'second', 'third'][place] ?? `number ${place + 1}`;

export function boundsOf(
  values: ObjectValues,
  nodeCount: number,
): Pick<Placement, 'wanted' | 'least' | 'most'> {
  if (values.topology !== 'flex') return { wanted: 1, least: 1, most: 1 };
  const least = clamp(values.flex_min, 0, nodeCount);
  const most = clamp(values.flex_max || nodeCount, least, nodeCount);
  return { wanted: clamp(values.flex_target, least, most), least, most };
}

class Chooser {
  readonly #ranked: Seat[];
  readonly #present: Seat[];
  readonly #bounds: ReturnType<typeof boundsOf>;

  constructor(private readonly snapshot: Snapshot) {
    const { values, seats, path, affinities } = snapshot;
    const byPolicy = rank(
      values.placement,
      seats.filter(({ role }) => role === 'node'),
      path,
    );
    const dislike = ({ node }: Seat): number => brokenSoftRules(affinities, node).length;
    this.#ranked = byPolicy.sort((a, b) => dislike(a) - dislike(b));
    this.#present = [...this.#ranked, ...seats.filter(({ role }) => role === 'drp')];
    this.#bounds = boundsOf(values, this.#ranked.length);
  }

  place(): Placement {
    const { demand } = this.snapshot;
    const ordered = demand ? undefined : this.#ordered();
    const refusal = ordered
      ?.map((seat) => (typeof seat === 'string' ? seat : this.#impediment(seat)?.text))
      .find(Boolean);
    const placed =
      ordered && !refusal ? (ordered as Seat[]) : demand ? this.#demanded(demand) : this.#unordered();
    const eligible = this.#ranked.filter((seat) => !this.#obstacle(seat));
    const { placement } = this.snapshot.values;
    const leaders =
      isRestless(placement) || placement === 'none' || demand
        ? placed
        : eligible.slice(0, this.#bounds.wanted);
    const left = this.snapshot.seats.filter(
      (seat) => seat.instance && !seat.instance.spec.isSpare && !placed.includes(seat),
    );
    const troubled = placed.filter((seat) => isGone(seat) || this.#trouble(seat));
    return {
      ...this.#bounds,
      refusal,
      placed: nodesOf(this.#present.filter((seat) => placed.includes(seat))),
      leaders: nodesOf(leaders),
      homes: nodesOf(leaders === placed ? placed : this.#ranked.slice(0, this.#bounds.wanted)),
      departures: new Map(left.map((seat) => [seat.node, this.#whyLeft(seat, placed === ordered)])),
      reasons: new Map(this.#present.map((seat) => [seat.node, this.#reason(seat, placed, leaders)])),
      stuck: new Map(troubled.map((seat) => [seat.node, this.#whyStuck(seat)])),
    };
  }

  /** With one node there is nowhere else, so its state is no reason to take the service off it. */
  get #isSole(): boolean {
    return this.#present.length === 1;
  }

  /** What not even an order overcomes. */
  #impediment(seat: Seat): Explanation | undefined {
    const { node, report, instance } = seat;
    const broken =
      because('storage', this.snapshot.bars.get(node)) ??
      brokenHardRule(this.snapshot.affinities, node, wasPlaced(seat));
    if (broken || this.#isSole) return broken;
    const isDisabled = seat.isDisabled || report?.conditions[0]?.reason === 'Disabled';
    return (
      because('spec', isDisabled && !wasPlaced(seat) && `it is disabled on ${node}`) ??
      because('node', absenceOf(seat) ?? (instance?.status?.yields === 'shut down' && `${node} is drained`))
    );
  }

  /** Why Kedge would not choose the seat by itself. */
  #obstacle(seat: Seat): Explanation | undefined {
    const { node, role, host, orders } = seat;
    if (role === 'drp')
      return because('spec', `${node} is a recovery node, which only \`switch --node\` chooses`);
    const impediment = this.#impediment(seat);
    if (impediment || this.#isSole) return impediment;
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
  #trouble(seat: Seat): Trouble | undefined {
    const { report, orders, node } = seat;
    if (isGone(seat)) return 'lost';
    if (orders.stopped || seat.instance?.status?.yields === 'shut down') return 'stopped';
    // A frozen instance would not stop.
    if (isFrozen(seat) || orders.hold) return undefined;
    if (this.snapshot.bars.has(node)) return 'excluded';
    const yields = this.snapshot.isRolling ? undefined : report?.yields;
    return yields ?? (brokenHardRule(this.snapshot.affinities, node, true) && 'affinity');
  }

  /** The seats that may take over from one in trouble. */
  #heirsOf(seat: Seat, eligible: readonly Seat[]): readonly Seat[] {
    const { orchestrate } = this.snapshot.values;
    const trouble = this.#trouble(seat);
    if (!trouble) return [];
    if (orchestrate === 'ha' || trouble === 'monitor action' || trouble === 'excluded') return eligible;
    const natural = this.#ranked.slice(0, this.#bounds.wanted);
    return orchestrate === 'start' && trouble === 'lost'
      ? eligible.filter((heir) => natural.includes(heir))
      : [];
  }

  #whyLeft(seat: Seat, isOrdered: boolean): string | undefined {
    if (isOrdered || this.snapshot.demand) return undefined;
    if (seat.role === 'former') return `${seat.node} is no longer one of its nodes`;
    const trouble = this.#trouble(seat);
    if (trouble === 'start failed') return 'its start has failed there';
    return trouble === 'monitor action' ? 'a monitored resource is down' : this.#obstacle(seat)?.text;
  }

  #whyStuck(seat: Seat): string {
    const { orchestrate } = this.snapshot.values;
    if (this.#isSole) return 'it has no other node';
    const mayMove = orchestrate === 'ha' || this.#trouble(seat) === 'monitor action';
    const [bar] = this.#present.flatMap(({ node }) =>
      node === seat.node ? [] : (this.snapshot.bars.get(node) ?? []),
    );
    return mayMove
      ? `no other node can take it${bar ? `: ${bar}` : ''}`
      : `orchestrate is ${orchestrate}, so only a \`switch\` moves it`;
  }

  /** Where an order wants the service, if it says. A text in place of a seat is why there is none. */
  #ordered(): (Seat | string)[] | undefined {
    const { newRequest: request, values } = this.snapshot;
    const seatOf = (node: string): Seat | string =>
      this.#present.find((seat) => seat.node === node) ?? `${node} is not one of the service's nodes`;
    const eligible = this.#ranked.filter((seat) => !this.#obstacle(seat));
    const orNone = (seats: Seat[]): (Seat | string)[] =>
      seats.length > 0 ? seats.slice(0, this.#bounds.wanted) : ['no node can take it; `describe` tells why'];
    if (request?.action === 'giveback') return orNone(eligible);
    if (request?.action === 'switch') {
      const spare = eligible.filter((seat) => !wasPlaced(seat));
      const staying = this.#present.filter(
        (seat) => wasPlaced(seat) && !request.to?.includes(seat.node) && !this.#impediment(seat),
      );
      if (request.to)
        return [...request.to.map(seatOf), ...staying].slice(
          0,
          Math.max(this.#bounds.wanted, request.to.length),
        );
      return orNone(spare.length > 0 ? [...spare, ...staying] : []);
    }
    const isLocalStart =
      request?.node !== undefined && startsSomething(request) && values.topology === 'failover';
    const isUpElsewhere = this.#present.some((seat) => seat.node !== request?.node && isSeenUp(seat));
    return isLocalStart && !isUpElsewhere ? [seatOf(request.node as string)] : undefined;
  }

  /** A volume goes to where it is asked for, once every node has said what it has of it. Unasked, it stays. */
  #demanded(demand: readonly string[]): Seat[] {
    const { bars, values } = this.snapshot;
    if (this.#isSole) return this.#present.filter((seat) => wasPlaced(seat) || !bars.has(seat.node));
    const before = this.#present.filter(wasPlaced);
    const asking = this.#present.filter(
      (seat) => demand.includes(seat.node) && !isGone(seat) && !bars.has(seat.node),
    );
    if (asking.length === 0 || this.#present.some((seat) => isWorking(seat) && !seat.instance?.status))
      return before;
    return values.topology === 'flex' ? asking : [...asking.filter(wasPlaced), ...asking].slice(0, 1);
  }

  /** The service stays where it is, but for the seats in trouble that have an heir. */
  #unordered(): Seat[] {
    const { newRequest: request, values } = this.snapshot;
    const { wanted, most } = this.#bounds;
    // A `start` of what is down begins afresh, on the best nodes.
    const isFreshStart =
      request &&
      !request.node &&
      ['start', 'provision'].includes(request.action) &&
      values.placement !== 'none';
    const isPinned = (seat: Seat): boolean => seat.orders.started === true && values.topology === 'flex';
    const before = this.#present.filter(
      (seat) => wasPlaced(seat) && (!isFreshStart || this.#isSole || isSeenUp(seat)),
    );
    const eligible = this.#ranked.filter((seat) => !before.includes(seat) && !this.#obstacle(seat));
    const healthyFirst = before.toSorted(
      (a, b) => Number(Boolean(this.#trouble(a))) - Number(Boolean(this.#trouble(b))),
    );
    const kept = healthyFirst.filter((seat) => !isPinned(seat)).slice(0, wanted);
    const pinned = this.#present.filter(
      (seat) => isPinned(seat) && (wasPlaced(seat) || !this.#impediment(seat)),
    );
    const placed = new Set([...kept, ...pinned].slice(0, Math.max(most, 1)));
    for (const seat of eligible) if (placed.size < wanted) placed.add(seat);
    for (const seat of [...placed].slice(0, wanted)) {
      const heir = this.#heirsOf(seat, eligible).find((candidate) => !placed.has(candidate));
      if (heir) placed.add(heir).delete(seat);
    }
    return placed.size === 0 && isFreshStart ? this.#present.filter(wasPlaced) : [...placed];
  }

  #reason(seat: Seat, placed: readonly Seat[], leaders: readonly Seat[]): Explanation {
    const { values, affinities, demand, bars } = this.snapshot;
    if (demand && placed.includes(seat)) return { cause: 'chosen', text: 'it was last asked for here' };
    if (demand) return { cause: 'storage', text: bars.get(seat.node) ?? 'it goes where its consumers do' };
    const [disliked] = brokenSoftRules(affinities, seat.node);
    const why = disliked ? `, after its ${disliked.keyword} with ${disliked.other}` : '';
    const place = isRestless(values.placement) ? 'ranked' : ordinal(this.#ranked.indexOf(seat));
    const ranking = `${place} by ${values.placement}${why}`;
    const noReturn = 'nothing moves back without a `giveback`';
    if (!placed.includes(seat))
      return (
        this.#obstacle(seat) ?? {
          cause: 'rank',
          text: leaders.includes(seat) ? `${ranking}, but ${noReturn}` : ranking,
        }
      );
    const isBest = leaders.includes(seat) && values.placement !== 'none';
    return { cause: 'chosen', text: isBest ? ranking : `it was placed here, and ${noReturn}` };
  }
}

export function place(snapshot: Snapshot): Placement {
  return new Chooser(snapshot).place();
}
