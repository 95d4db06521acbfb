import type { Controller } from './controller.js';
import type { RuntimeServices } from './pass.js';
import { ControllerRunner } from './runner.js';

/** Runs a set of controllers against one store. */
export class Runtime {
  readonly #stopping = new AbortController();
  readonly #runners: ControllerRunner[];
  #following: Promise<void> | undefined;

  constructor(
    controllers: readonly Controller[],
    private readonly services: RuntimeServices,
  ) {
    assertSingleWriters(controllers);
    this.#runners = controllers.map((controller) => new ControllerRunner(controller, services));
  }

  async start(): Promise<void> {
    const { mirror } = this.services;
    await mirror.load();
    mirror.subscribe((change) => {
      for (const runner of this.#runners) runner.onChange(change);
    });
    this.#following = mirror.follow(this.#stopping.signal);
    for (const runner of this.#runners) runner.start();
  }

  /** Resolves when no key is queued or running. */
  async idle(signal?: AbortSignal): Promise<void> {
    while (!this.#runners.every(({ queue }) => queue.isIdle)) {
      for (const { queue } of this.#runners) await queue.idle(signal);
    }
  }

  async stop(): Promise<void> {
    const stopped = this.#runners.map((runner) => runner.stop());
    this.#stopping.abort();
    await Promise.all([...stopped, this.#following]);
  }
}

function assertSingleWriters(controllers: readonly Controller[]): void {
  const writers = new Map<string, string>();
  for (const { name, writes } of controllers) {
    for (const { kind, part } of writes) {
      const claim = `${kind.name} ${part}`;
      const other = writers.get(claim);
      if (other) throw new Error(`the ${other} and ${name} controllers both write ${claim}`);
      writers.set(claim, name);
    }
  }
}
