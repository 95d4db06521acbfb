import { getOrAdd } from '../util/records.js';
import type { Controller } from './controller.js';
import type { RuntimeServices } from './pass.js';
import { ControllerRunner } from './runner.js';

/** Runs a set of controllers against a mirror that is loaded, and that someone else keeps current. */
export class Runtime {
  readonly #runners: ControllerRunner[];
  #unsubscribe: (() => void) | undefined;

  constructor(
    controllers: readonly Controller[],
    private readonly services: RuntimeServices,
  ) {
    assertSingleWriters(controllers);
    this.#runners = controllers.map((controller) => new ControllerRunner(controller, services));
  }

  start(): void {
    const readers = new Map<string, Set<ControllerRunner>>();
    for (const runner of this.#runners) {
      for (const { name } of [runner.controller.kind, ...runner.controller.reads])
        getOrAdd(readers, name, () => new Set()).add(runner);
    }
    this.#unsubscribe = this.services.mirror.subscribe((change) => {
      for (const runner of readers.get(change.kind) ?? []) runner.onChange(change);
    });
    for (const runner of this.#runners) runner.start();
  }

  /** Resolves when no key is queued or running. */
  async idle(signal?: AbortSignal): Promise<void> {
    while (!this.#runners.every(({ queue }) => queue.isIdle)) {
      for (const { queue } of this.#runners) await queue.idle(signal);
    }
  }

  async stop(): Promise<void> {
    this.#unsubscribe?.();
    await Promise.all(this.#runners.map((runner) => runner.stop()));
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
