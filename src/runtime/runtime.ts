import { findKind } from '../../crds/index.js';
import { getOrAdd } from '../util/records.js';
import type { Controller } from './controller.js';
import { ControllerPass, type RuntimeServices } from './pass.js';
import { ControllerRunner } from './runner.js';

type Runner = ControllerRunner<ControllerPass>;

/** Stands for all the kinds that users define. */
const CUSTOM_KINDS = '*';

/** Runs a set of controllers against a mirror that someone else loads and keeps current. */
export class Runtime {
  readonly #runners: Runner[];
  readonly #started = new Set<Runner>();
  readonly #readers = new Map<string, Set<Runner>>();
  #unsubscribe: (() => void) | undefined;

  constructor(
    controllers: readonly Controller[],
    private readonly services: RuntimeServices,
  ) {
    assertSingleWriters(controllers);
    this.#runners = controllers.map(
      (controller) =>
        new ControllerRunner<ControllerPass>(controller, {
          ...services,
          newPass: (setup) => new ControllerPass(services, { ...setup, controller }),
        }),
    );
  }

  /** Starts the chosen controllers, or all, unless they have been started already. */
  start(isChosen: (controller: Controller<ControllerPass>) => boolean = () => true): void {
    this.#unsubscribe ??= this.services.mirror.subscribe((change) => {
      const isCustom = !this.#readers.has(change.kind) && !findKind(change.kind);
      const readers = this.#readers.get(isCustom ? CUSTOM_KINDS : change.kind);
      for (const runner of readers ?? []) runner.onChange(change);
    });
    const starting = this.#runners.filter(
      (runner) => !this.#started.has(runner) && isChosen(runner.controller),
    );
    for (const runner of starting) {
      this.#started.add(runner);
      const { kind, reads, readsCustomKinds } = runner.controller;
      for (const { name } of [kind, ...reads, ...(readsCustomKinds ? [{ name: CUSTOM_KINDS }] : [])])
        getOrAdd(this.#readers, name, () => new Set()).add(runner);
    }
    for (const runner of starting) runner.start();
  }

  /** Resolves when no key is queued or running. */
  async idle(signal?: AbortSignal): Promise<void> {
    while (!this.#runners.every(({ queue }) => queue.isIdle)) {
      for (const { queue } of this.#runners) await queue.idle(signal);
    }
  }

  async stop(): Promise<void> {
    this.#unsubscribe?.();
    await Promise.all([...this.#started].map((runner) => runner.stop()));
  }
}

function assertSingleWriters(controllers: readonly Controller[]): void {
  const writers = new Map<string, string>();
  for (const { name, writes } of controllers) {
    for (const { kind, part, among } of writes) {
      const claim = [kind.name, part, among].filter(Boolean).join(' ');
      const other = writers.get(claim);
      if (other) throw new Error(`the ${other} and ${name} controllers both write ${claim}`);
      writers.set(claim, name);
    }
  }
}
