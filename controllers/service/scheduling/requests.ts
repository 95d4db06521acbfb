import { currentCondition } from '../../../crds/conditions.js';
import { destroysData, type Request, type RequestResult } from '../../../crds/orders.js';
import { type Candidate, isWorking, mayBeUp } from './candidates.js';

// An order for a service as requests to its instances, and their answers as its result. Pure.

export interface Handout {
  /** What each node is to do now. */
  now: Map<string, Request>;
  /** All whose answers make up the result, those whose turn is yet to come included. */
  involved: Candidate[];
}

export const carries = ({ instance }: Candidate, { id }: Request): boolean =>
  instance?.spec.orders?.request?.id === id;

/** A restart lasts until the instance is ready again, as the next one waits for that. */
function answerOf({ instance }: Candidate, { id, action }: Request): RequestResult | undefined {
  const answer = instance?.status?.request;
  if (!instance || answer?.id !== id) return undefined;
  const { phase, reason, message } = currentCondition(instance) ?? {};
  const isOnItsWay = reason === 'NotReady' || (instance.status?.replication && reason === 'Following');
  if (action !== 'restart' || answer.error || !isOnItsWay) return answer;
  return phase === 'stalled' ? { id, error: message } : undefined;
}

/** Groups of candidates, each of which begins once those before it have succeeded. */
function stagesOf(
  request: Request,
  candidates: readonly Candidate[],
  placed: readonly Candidate[],
  sharers: readonly string[],
): Candidate[][] {
  const { action, node } = request;
  const spare = candidates.filter((candidate) => !placed.includes(candidate));
  if (candidates.length === 1) return [[...candidates]];
  if (node !== undefined) return [candidates.filter((candidate) => candidate.node === node)];
  if (action === 'start') return [[...placed]];
  if (action === 'restart') return placed.map((candidate) => [candidate]);
  if (action === 'provision') return [placed.slice(0, 1), [...placed.slice(1), ...spare.filter(isWorking)]];
  // What the nodes share goes last, once none of them uses it.
  if (destroysData(action))
    return [
      candidates.filter((candidate) => !sharers.includes(candidate.node)),
      candidates.filter((candidate) => sharers.includes(candidate.node)),
    ];
  if (action === 'clear') return [candidates.filter(isWorking)];

  if (action === 'stop')
    return [candidates.filter((candidate) => isWorking(candidate) || mayBeUp(candidate))];
  return [
    [
      ...placed,
      ...spare.filter(
        (candidate) => mayBeUp(candidate) || (carries(candidate, request) && isWorking(candidate)),
      ),
    ],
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
  candidates: readonly Candidate[],
  placed: readonly Candidate[],
  sharers: readonly string[],
): Handout {
  const stages = stagesOf(request, candidates, placed, sharers);
  const hasSucceeded = (candidate: Candidate): boolean =>
    answerOf(candidate, request) !== undefined && !answerOf(candidate, request)?.error;
  const open = stages.findIndex((stage) => !stage.every(hasSucceeded));
  const due = stages.slice(0, open < 0 ? undefined : open + 1).flat();
  return {
    involved: stages.flat(),
    now: new Map(
      due.map((candidate) => [
        candidate.node,
        asSeenBy(request, placed.includes(candidate) || candidates.length === 1),
      ]),
    ),
  };
}

/** Nothing until the request has failed somewhere, or has succeeded everywhere. */
export function resultOf(
  request: Request,
  { involved }: Handout,
  candidates: readonly Candidate[],
): RequestResult | undefined {
  // A start that fails on one node may yet succeed on the next. A switch has failed even then.
  const counted = request.action === 'switch' || request.action === 'giveback' ? candidates : involved;
  const failed = counted.find((candidate) => answerOf(candidate, request)?.error);
  const error = failed && answerOf(failed, request)?.error;
  if (failed) return { id: request.id, error: candidates.length > 1 ? `${failed.node}: ${error}` : error };
  return involved.every((candidate) => answerOf(candidate, request)) ? { id: request.id } : undefined;
}
