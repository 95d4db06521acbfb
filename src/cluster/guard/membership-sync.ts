import type { Logger } from 'pino';
import type { MembershipSpec } from '../../../crds/membership.js';
import { messageOf } from '../../errors.js';
import type { Paths } from '../../host/system/paths.js';
import type { Store } from '../../store/store.js';
import { Notifier } from '../../util/notifier.js';
import { sameJson } from '../../util/records.js';
import { monotonicNow, sleep } from '../../util/time.js';
import { type MemberMemory, writeMemory } from '../membership/identity.js';
import type { Liveness, LocalFacts } from '../membership/liveness.js';
import { changeMembership } from '../membership/store.js';

/** Peers and the daemon tell of a newer membership at once, so this is only for a node that hears from neither. */
const POLL_MS = 5000;
const RETRY_MS = 50;

interface SyncSetting {
  paths: Paths;
  store: Store;
  liveness: Liveness;
  facts(): LocalFacts;
  onLearned(): void;
  log: Logger;
}

/** Carries the membership from the store to the rules, and what they make of it to the disk and then back. */
export class MembershipSync {
  revision: number;
  readonly #asked = new Notifier();
  #isAsked = false;
  #saved: MemberMemory;

  constructor(
    private readonly setting: SyncSetting,
    saved: MemberMemory,
  ) {
    this.#saved = saved;
    this.revision = saved.revision;
  }

  /** Goes to the store if another has seen a newer membership, or if the rules want a change. */
  check(heardOfRevision = 0): void {
    const { liveness, facts } = this.setting;
    const wantsChange = () =>
      liveness.hasSilent(monotonicNow()) ||
      !sameJson(liveness.amend(liveness.memory, facts(), monotonicNow()), liveness.membership);
    if (heardOfRevision > 0 ? heardOfRevision <= this.revision : !wantsChange()) return;
    this.#isAsked = true;
    this.#asked.notify();
  }

  async run(): Promise<never> {
    for (let fault: string | undefined; ; ) {
      this.#isAsked = false;
      try {
        await this.#sync();
        if (fault) this.setting.log.info('the membership is current again');
        fault = undefined;
        if (!this.#isAsked) await this.#asked.within(POLL_MS);
      } catch (error) {
        if (!fault) this.setting.log.warn(`cannot keep the membership current: ${messageOf(error)}`);
        await sleep(fault ? RETRY_MS * 4 : RETRY_MS);
        fault = messageOf(error);
      }
    }
  }

  async #sync(): Promise<void> {
    const { store, liveness, facts } = this.setting;
    const { spec, metadata } = await changeMembership(store, async (membership, revision) => {
      this.#learn(membership, revision);
      liveness.refuseSilent(monotonicNow());
      await this.#save();
      return liveness.amend(this.#saved, facts(), monotonicNow());
    });
    this.#learn(spec, Number(metadata.resourceVersion));
    await this.#save();
  }

  #learn(membership: MembershipSpec, revision: number): void {
    if (revision === this.revision) return;
    this.revision = revision;
    this.setting.liveness.learn(membership, monotonicNow());
    this.setting.onLearned();
  }

  async #save(): Promise<void> {
    const memory = { ...this.setting.liveness.memory, revision: this.revision };
    if (!sameJson(memory, this.#saved)) await writeMemory(this.setting.paths, memory);
    this.#saved = memory;
  }
}
