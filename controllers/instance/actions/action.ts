import type { ResourceFailure } from '../../../crds/instance.js';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import { formatPath } from '../../../src/config/language/object-path.js';
import type { Resource } from '../../../src/drivers/driver.js';
import { Interrupted, messageOf } from '../../../src/errors.js';
import { describeExit } from '../../../src/host/process/spawn.js';
import { withRootHint } from '../../../src/host/system/privilege.js';
import { sleep, withDeadline } from '../../../src/util/time.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer, Signals } from '../local/observations.js';
import type { BoundResource } from '../model/declared.js';

const LEASE_POLL_MS = 20;

export class ActionFailed extends Error {
  constructor(
    readonly failure: ResourceFailure,
    cause?: unknown,
  ) {
    super(`${failure.rid} failed to ${failure.action}: ${failure.message}`, { cause });
  }
}

export interface ActionSetting extends Signals {
  local: LocalInstance;
  observer: Observer;
  /** Shared by the actions of one plan, for triggers that log. */
  sessionId: string;
  isSelected: boolean;
  isLeader: boolean;
  runId?: string;
}

/** One action on one resource, with all that surrounds the driver's part: requirements, triggers, deadlines. */
export class Action {
  constructor(
    private readonly name: ResourceAction,
    private resource: BoundResource,
    private readonly setting: ActionSetting,
  ) {}

  /** Throws ActionFailed, or Interrupted. */
  perform(work: (view: Resource) => Promise<void>): Promise<void> {
    return this.#reporting(async () => {
      await this.setting.local.commands.makeWayFor(this.name, this.resource.config.rid, this.setting.signal);
      this.#assertRequirements();
      await this.#triggers('pre');
      const { driver, values } = this.resource;
      const allowanceMs = this.name === 'start' || this.name === 'run' ? driver?.allowanceMs?.(values) : 0;
      await this.#callDriver(work, -(allowanceMs ?? 0));
      await this.#triggers('post');
    });
  }

  /** Only the driver's part, for cleaning up or taking over. `spentMs` counts against the deadline. */
  performBare(work: (view: Resource) => Promise<void>, spentMs = 0): Promise<void> {
    return this.#reporting(() => this.#callDriver(work, spentMs));
  }

  async #reporting(work: () => Promise<void>): Promise<void> {
    const { rid } = this.resource.config;
    const output = this.setting.local.output(rid);
    const outputStart = await output.end();
    try {
      this.#resolve();
      await work();
    } catch (error) {
      if (error instanceof Interrupted) throw error;
      const message = this.setting.local.withoutSecrets(withRootHint(messageOf(error)));
      this.setting.local.log(rid, `${this.name} failed: ${message}`, 'error');
      throw new ActionFailed(
        {
          rid,
          action: this.name,
          message,
          output: await output.tailSince(outputStart),
        },
        error,
      );
    }
  }

  #resolve(): void {
    try {
      this.resource = this.setting.observer.resolved(this.resource);
    } catch (error) {
      // These go ahead without the keywords that they cannot have, such as the device of a disk that is down.
      if (this.name !== 'stop' && this.name !== 'unprovision') throw error;
    }
  }

  get #limitMs(): number {
    const { values } = this.resource;
    return values[`${this.name}_timeout`] ?? values.timeout;
  }

  #callDriver(work: (view: Resource) => Promise<void>, spentMs = 0): Promise<void> {
    const { local, observer, shutdown, isSelected, runId } = this.setting;
    const isResumed = local.ledger.run.started[this.resource.config.rid]?.phase === 'starting';
    const limitMs = this.#limitMs - spentMs;
    const context = {
      shutdown,
      isSelected,
      runId,
      isResumed,
      action: this.name,
      limitMs,
      isFoundationUp: observer.isFoundationUp(),
    };
    return withDeadline(limitMs, this.setting.signal, (signal) =>
      work(local.forDriver(this.resource, { ...context, signal })),
    );
  }

  #assertRequirements(): void {
    const { local, observer } = this.setting;
    for (const { rid, states } of this.resource.values[`${this.name}_requires`] ?? []) {
      const other = local.resources().find(({ config }) => config.rid === rid);
      const status = other ? observer.availability(other) : 'down';
      if (!states.includes(status))
        throw new Error(`it requires ${rid} to be ${states.join(' or ')}, and that is ${status}`);
    }
  }

  async #triggers(when: 'pre' | 'post'): Promise<void> {
    await this.#trigger(`blocking_${when}_${this.name}`);
    await this.#trigger(`${when}_${this.name}`).catch((error: unknown) => {
      if (error instanceof Interrupted) throw error;
      const { local } = this.setting;
      local.log(this.resource.config.rid, `${local.withoutSecrets(messageOf(error))}; going on`, 'warning');
    });
  }

  async #trigger(keyword: `${'blocking_' | ''}${'pre' | 'post'}_${ResourceAction}`): Promise<void> {
    const argv = this.resource.values[keyword];
    if (!argv) return;
    const { local, sessionId } = this.setting;
    const { rid } = this.resource.config;
    const env = {
      OPENSVC_SVCPATH: formatPath(local.path),
      OPENSVC_SVCNAME: local.path.name,
      OPENSVC_NAMESPACE: local.path.namespace,
      OPENSVC_ACTION: this.name,
      OPENSVC_LEADER: this.setting.isLeader ? '1' : '0',
      OPENSVC_SID: sessionId,
      OPENSVC_RID: rid,
    };
    const assertLease = local.leaseCheckFor(this.resource);
    // A daemon that has been busy has yet to read of its renewals, and must not pass a trigger over for that.
    while (assertLease && local.node.cluster?.tenure.isInDoubt)
      await sleep(LEASE_POLL_MS, this.setting.signal);
    local.log(rid, `running ${keyword}`);
    const limitMs = this.#limitMs;
    const options = { action: this.name, mayFail: !keyword.startsWith('blocking_'), limitMs, assertLease };
    const exit = await withDeadline(limitMs, this.setting.signal, (signal) =>
      local.commands.run(rid, { argv, env }, { ...options, signal }),
    ).catch((error: unknown) => {
      throw error instanceof Interrupted ? error : new Error(`${keyword}: ${messageOf(error)}`);
    });
    if (exit.code !== 0) throw new Error(`${keyword} ${describeExit(exit)}`);
  }
}
