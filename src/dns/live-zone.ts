import type { Logger } from 'pino';
import { dnsBackendKind } from '../../crds/dns-backend.js';
import { type Instance, instanceKind } from '../../crds/instance.js';
import { membershipKind } from '../../crds/membership.js';
import { MEMBERSHIP_KEY } from '../cluster/membership/store.js';
import { messageOf } from '../errors.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../runtime/eval-context-reader.js';
import type { Mirror, ObjectChange } from '../runtime/mirror.js';
import { objectKey } from '../store/objects.js';
import { zoneSettingsOf } from './servers.js';
import { ZoneIndex } from './zone-index.js';

const SETTINGS_KINDS = [...EVAL_CONTEXT_KINDS, dnsBackendKind].map(({ name }) => name);

/** Keeps the index in step with the mirror, which holds the last state while the store is away. */
export class LiveZone {
  #index: ZoneIndex | undefined;

  constructor(
    private readonly mirror: Mirror,
    private readonly evalContexts: EvalContextReader,
    private readonly log: Logger,
  ) {}

  /** Built at its first use, so that a cluster without DNS pays nothing. */
  get index(): ZoneIndex {
    this.#index ??= this.#build();
    return this.#index;
  }

  #build(): ZoneIndex {
    const { mirror } = this;
    const index = new ZoneIndex(() => mirror.revision);
    this.#takeSettings(index);
    index.setMembership(mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec);
    for (const instance of mirror.list(instanceKind))
      index.putInstance(objectKey(instance.metadata), instance);
    mirror.subscribe((change) => this.#take(index, change));
    return index;
  }

  #take(index: ZoneIndex, { kind, key, before, after }: ObjectChange): void {
    if (kind === membershipKind.name)
      index.setMembership(this.mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec);
    else if (SETTINGS_KINDS.includes(kind)) this.#takeSettings(index);
    else if (kind !== instanceKind.name) return;
    else if (after) index.putInstance(key, after as Instance);
    else index.removeInstance(key, (before as Instance).spec.node);
  }

  #takeSettings(index: ZoneIndex): void {
    try {
      index.setSettings(
        zoneSettingsOf(this.evalContexts.read(this.mirror), this.mirror.list(dnsBackendKind)),
      );
    } catch (error) {
      this.log.warn(
        `the zone keeps its name and servers, as the new ones are not valid: ${messageOf(error)}`,
      );
    }
  }
}
