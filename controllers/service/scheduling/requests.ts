import { destroysData, type Request, type RequestResult } from '../../../crds/orders.js';
import { isWorking, mayBeUp, type Seat } from './candidates.js';

// An order for a service as requests to its instances, and their answers as its result. Pure.

export interface Handout {
  /** What each node is to do now. */
  now: Map<string, Request>;
  /** All whose answers make up the result, those whose turn is yet to come included. */
  involved: Seat[];
}

export const carries = ({ instance }: Seat, { id }: Request): boolean =>
  instance?.spec.orders?.request?.id === id;

function answerOf({ instance }: Seat, { id }: Request): RequestResult | undefined {
  const answer = instance?.status?.request;
  return answer?.id === id ? answer : undefined;
}

/** Groups of seats, each of which begins once those before it have succeeded. */
function stagesOf(
  request: Request,
  seats: readonly Seat[],
  placed: readonly Seat[],
  sharers: readonly string[],
): Seat[][] {
  const { action, node } = request;
  const spare = seats.filter((seat) => !placed.includes(seat));
  if (seats.length === 1) return [[...seats]];
  if (node !== undefined) return [seats.filter((seat) => seat.node === node)];
  if (action === 'start') return [[...placed]];
  if (action === 'restart') return placed.map((seat) => [seat]);
  if (action === 'provision') return [placed.slice(0, 1), [...placed.slice(1), ...spare.filter(isWorking)]];
  // What the nodes share goes last, once none of them uses it.
  if (destroysData(action))
    return [
      seats.filter((seat) => !sharers.includes(seat.node)),
      seats.filter((seat) => sharers.includes(seat.node)),
    ];
  if (action === 'clear') return [seats.filter(isWorking)];

  if (action === 'stop') return [seats.filter((seat) => isWorking(seat) || mayBeUp(seat))];
  return [
    [...placed, ...spare.filter((seat) => mayBeUp(seat) || (carries(seat, request) && isWorking(seat)))],
  ];
}

function asSeenBy(request: Request, isPlaced: boolean): Request {
  const { id, action } = request;
  if (action === 'switch' || action === 'giveback')
    return isPlaced
      ? { id, action: 'start' }
      : { id, action: 'stop', local: true, ...(request.force && { skipsSync: true }) };
  const isAhead = action === 'provision' && !isPlaced && request.node === undefined;
  return isAhead ? { id, action, local: true, follower: true } : request;
}

/** `sharers` are the nodes that have provisioned something shared. */
export function handOut(
  request: Request,
  seats: readonly Seat[],
  placed: readonly Seat[],
  sharers: readonly string[],
): Handout {
  const stages = stagesOf(request, seats, placed, sharers);
  const hasSucceeded = (seat: Seat): boolean =>
    answerOf(seat, request) !== undefined && !answerOf(seat, request)?.error;
  const open = stages.findIndex((stage) => !stage.every(hasSucceeded));
  const due = stages.slice(0, open < 0 ? undefined : open + 1).flat();
  return {
    involved: stages.flat(),
    now: new Map(
      due.map((seat) => [seat.node, asSeenBy(request, placed.includes(seat) || seats.length === 1)]),
    ),
  };
}

/** Nothing until the request has failed somewhere, or has succeeded everywhere. */
export function resultOf(
  request: Request,
  { involved }: Handout,
  seats: readonly Seat[],
): RequestResult | undefined {
  // A start that fails on one node may yet succeed on the next. A switch has failed even then.
  const counted = request.action === 'switch' || request.action === 'giveback' ? seats : involved;
  const failed = counted.find((seat) => answerOf(seat, request)?.error);
  const error = failed && answerOf(failed, request)?.error;
  if (failed) return { id: request.id, error: seats.length > 1 ? `${failed.node}: ${error}` : error };
  return involved.every((seat) => answerOf(seat, request)) ? { id: request.id } : undefined;
}
