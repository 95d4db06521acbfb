import type { Keywords } from '../../config/language/keyword.js';
import { sameJson } from '../../util/records.js';
import { after, monotonicNow } from '../../util/time.js';
import type { Driver, Observation } from '../driver.js';
import { type ContentsState, dropState, findState } from './state.js';

function observed({ rejection, follows, tickets }: ContentsState['shown']): Partial<Observation> {
  const drained = Object.entries(tickets).flatMap(([ticket, at]) => (at <= monotonicNow() ? ticket : []));
  return {
    ...(rejection && { rejection }),
    ...(follows.length > 0 && { follows }),
    ...(drained.length > 0 && { drained }),
  };
}

/** For a driver that calls `furnish`: shows what was refused, and follows the endpoints that its files list. */
export function withContents<K extends Keywords, Memo, ProvisionMemo>(
  driver: Driver<K, Memo, ProvisionMemo>,
): Driver<K, Memo, ProvisionMemo> {
  const wakers = new WeakMap<object, () => void>();
  return {
    ...driver,

    async status(resource) {
      const observation = await driver.status(resource);
      const shown = observation.status === 'down' ? undefined : findState(resource)?.shown;
      return shown ? { ...observation, ...observed(shown) } : observation;
    },

    async start(resource) {
      try {
        await driver.start(resource);
      } catch (error) {
        dropState(resource);
        throw error;
      }
    },

    stop(resource) {
      dropState(resource);
      return driver.stop(resource);
    },

    async upkeep(resource) {
      const before = findState(resource)?.shown;
      const isNews = (): boolean => {
        const now = findState(resource)?.shown;
        return before ? !sameJson(before, now) : now !== undefined && Object.keys(observed(now)).length > 0;
      };
      try {
        return (await driver.upkeep?.(resource)) || isNews();
      } catch (error) {
        if (isNews()) wakers.get(resource.processes)?.();
        throw error;
      }
    },

    // It is set anew before each look at the status, and so knows each ticket.
    watch(resource, onChange) {
      const { follows = [], tickets = {} } = findState(resource)?.shown ?? {};
      const waits = Object.values(tickets).map((at) => at - monotonicNow());
      const stops = [
        driver.watch?.(resource, onChange),
        ...follows.map((service) => resource.endpoints.watch(service, onChange)),
        ...waits.filter((ms) => ms > 0).map((ms) => after(ms, onChange)),
      ];
      wakers.set(resource.processes, onChange);
      return () => {
        for (const stop of stops) stop?.();
      };
    },
  };
}
