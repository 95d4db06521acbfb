import { boolean, list, oneOf, size, string } from '../language/converters.js';
import { allLive, type Keywords } from '../language/keyword.js';

/** What a Volume says of itself. At the top of a Service, they are the defaults of its `volume` resources. */
export const volumeKeywords = allLive({
  pool: {
    type: string,
    text: "A Volume's pool. One that has no resources of its own is laid out by it, or by `default`.",
  },
  size: {
    type: size,
    text: "A Volume's size. Raising it grows the volume where the pool can; lowering it is refused.",
  },
  access: {
    type: oneOf('rwo', 'roo', 'rwx', 'rox'),
    default: 'rwo',
    text: 'With `rwo` and `roo` a volume is up on one node at a time, and with `rwx` and `rox` on any number. Reading only is not enforced.',
  },
  format: {
    type: boolean,
    default: 'true',
    text: 'If false, a volume is a bare device, which `exposed_devs` gives.',
  },
  volatile: {
    type: boolean,
    default: 'false',
    text: "A volume's data need not outlast a stop, so it is kept in memory if it can be.",
  },
  allow_empty: {
    type: boolean,
    default: 'false',
    text: "A failover service may move to a node that does not have the volume's latest data, and finds an empty or older copy there.",
  },
  devices_from: {
    type: list,
    scopable: false,
    text: "The resources whose devices are a Volume's `exposed_devs`. Unset, its last disk.",
  },
} as const satisfies Keywords);
