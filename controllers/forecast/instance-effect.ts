import { Hold, type InstanceEffect, ResourceAction, ResourceEffect } from '../../src/gen/kedge/v1/effect.js';
import { sameJson } from '../../src/util/records.js';
import { compareText } from '../../src/util/text.js';
import {
  type BoundResource,
  isOptional,
  keywordsThatRestart,
  needsRestart,
} from '../instance/model/declared.js';
import { type DesiredState, isEnding } from '../instance/model/desired.js';
import { type Plan, planFor, type ResourceState } from '../instance/model/plan.js';
import { type DataEffect, dataEffectOn } from './data-effect.js';
import type { InstanceView, Running } from './instance-view.js';

/** A resource that runs, and is still declared. */
interface Change {
  running: BoundResource;
  declared: BoundResource;
  data: DataEffect;
}

type Changes = ReadonlyMap<string, Change>;

const HOLDS: Partial<Record<DesiredState, Hold>> = {
  frozen: Hold.FROZEN,
  stopped: Hold.STOPPED,
  paused: Hold.AWAITS_ORDER,
  disabled: Hold.DISABLED,
  drained: Hold.DRAINED,
};

const effect = (rid: string, action: ResourceAction, cause: Partial<ResourceEffect> = {}): ResourceEffect =>
  ResourceEffect.fromPartial({ rid, action, ...cause });

const isChanged = ({ running, declared, data }: Change): boolean =>
  needsRestart(running, declared) || data.restartsFor.length > 0;

const configsOf = ({ declared }: InstanceView): object[] =>
  [...(declared?.resources.values() ?? [])].map(({ config }) => config);

/** The planner's input, as `snapshotOf` makes it on the node. */
function statesOf(after: InstanceView, running: Running, changes: Changes): ResourceState[] {
  const desiredOf = after.desiredGiven(running);
  return [...new Map([...running, ...(after.declared?.resources ?? [])])]
    .map(([rid, resource]): ResourceState => {
      const [started, change] = [running.get(rid), changes.get(rid)];
      return {
        rid,
        desired: desiredOf(rid),
        rank: resource.config.rank,
        isOptional: isOptional(resource),
        isFoundation: resource.driver?.isFoundation ?? false,
        running: started && {
          phase: 'started',
          rank: started.config.rank,
          isChanged: change !== undefined && isChanged(change),
        },
      };
    })
    .sort((a, b) => compareText(a.rank, b.rank));
}

function causeOf({ running, declared, data }: Change): Partial<ResourceEffect> {
  const [old, next] = [running.config, declared.config];
  return {
    keywords: old.driver === next.driver ? keywordsThatRestart(running, declared) : ['type'],
    data: data.restartsFor,
    rids: [...old.foundations, ...next.foundations].filter(
      (rid) => old.foundations.includes(rid) !== next.foundations.includes(rid),
    ),
  };
}

function planned({ stop, start }: Plan, changes: Changes): ResourceEffect[] {
  const [stopping, starting] = [new Set(stop), new Set(start)];
  const first = [...changes].find(
    ([rid, change]) => stopping.has(rid) && starting.has(rid) && isChanged(change),
  );
  return [
    ...stop.filter((rid) => !starting.has(rid)).map((rid) => effect(rid, ResourceAction.STOP)),
    ...start.map((rid) => {
      const change = changes.get(rid);
      if (!change || !stopping.has(rid)) return effect(rid, ResourceAction.START);
      return effect(
        rid,
        ResourceAction.RESTART,
        isChanged(change) ? causeOf(change) : { rids: first && [first[0]] },
      );
    }),
  ];
}

/** For a resource that goes on running. Files are kept current even while the instance is frozen. */
function inPlace(
  rid: string,
  { running, declared, data }: Change,
  staysUp: (rid: string) => boolean,
): ResourceEffect[] {
  const [old, next] = [running.config.texts, declared.config.texts];
  const keywords = needsRestart(running, declared)
    ? []
    : Object.keys({ ...old, ...next }).filter((name) => old[name] !== next[name]);
  return [
    keywords.length + data.follows.length > 0
      ? effect(rid, ResourceAction.UPDATE, { keywords, data: data.follows })
      : [],
    data.outdatedBy.length > 0 ? effect(rid, ResourceAction.OUTDATE, { data: data.outdatedBy }) : [],
    data.installs.length > 0 ? effect(rid, ResourceAction.INSTALL, { data: data.installs }) : [],
    data.signals.flatMap(({ signal, rids }) =>
      rids.filter(staysUp).map((target) => effect(target, ResourceAction.SIGNAL, { signal, rids: [rid] })),
    ),
  ].flat();
}

/** A spare is stopped as a matter of course, which is no news. */
function holdOf(after: InstanceView, running: Running): Hold | undefined {
  const { state, orders } = after.desired;
  if (after.instance.spec.isSpare && (running.size === 0 || state === 'stopped')) return undefined;
  if (state === 'started' && after.cannotStart(running)) return Hold.CANNOT_START;
  return state === 'frozen' && orders?.stopped ? Hold.STOPPED : HOLDS[state];
}

/** What a node does once its instance, or the data that it uses, has changed. Nothing, if the change passes it by. */
export function effectOnInstance(
  before: InstanceView | undefined,
  after: InstanceView,
): Pick<InstanceEffect, 'resources' | 'hold'> | undefined {
  const running: Running = before?.running() ?? new Map();
  const changes: Changes = new Map(
    [...running].flatMap(([rid, resource]) => {
      const declared = after.declared?.resources.get(rid);
      if (!before || !declared) return [];
      return [
        [rid, { running: resource, declared, data: dataEffectOn(resource, declared, { before, after }) }],
      ];
    }),
  );
  const isTouched =
    !before ||
    before.desired.state !== after.desired.state ||
    !sameJson(before.instance.spec.config, after.instance.spec.config) ||
    !sameJson(configsOf(before), configsOf(after)) ||
    [...changes.values()].some(isChanged);
  const plan = isTouched ? planFor(statesOf(after, running, changes), 0) : { stop: [], start: [] };
  const { state } = after.desired;
  const staysUp = (rid: string): boolean => running.has(rid) && !plan.stop.includes(rid);
  const kept = state === 'disabled' || isEnding(state) ? [] : [...changes].filter(([rid]) => staysUp(rid));
  const actions = planned(plan, changes);
  const resources = [...actions, ...kept.flatMap(([rid, change]) => inPlace(rid, change, staysUp))];
  const hold = isTouched && actions.length === 0 ? holdOf(after, running) : undefined;
  return resources.length > 0 || hold ? { resources, hold: hold ?? Hold.UNSPECIFIED } : undefined;
}
