import type { Logger } from 'pino';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { hasCode } from '../errors.js';
import { inTransactions, type ObjectKey, objectKey, storedSize, writeObjects } from '../store/objects.js';
import type { Precondition, Store } from '../store/store.js';
import { sameJson } from '../util/records.js';
import type { Controller, EventNote, EventSubject, Pass, WriteClaim } from './controller.js';
import type { EventRecorder } from './events.js';
import { WHOLE_KIND } from './inputs.js';
import type { RuntimeMeter } from './meter.js';
import type { ObjectChange, ObjectView } from './mirror.js';
import type { PassSetup, TrackedPass } from './runner.js';

export interface RuntimeServices {
  store: Store;
  mirror: ObjectView;
  events: EventRecorder;
  log: Logger;
  meter?: RuntimeMeter;
}

const idOf = ({ kind, key, revision }: Pick<ObjectChange, 'kind' | 'key' | 'revision'>): string =>
  `${kind}/${key} ${revision}`;

/** A controller's access to the store during one pass, held to what the controller declared. */
export class ControllerPass implements Pass, TrackedPass {
  readonly signal: AbortSignal;
  readonly isStoreRead: boolean;
  /** What this pass wrote. A revision alone would not tell, as other passes' writes may share it. */
  readonly #written = new Map<string, WriteClaim['part']>();
  readonly #listeners: (() => void)[] = [];
  #writesUnderWay = 0;
  #log: Logger | undefined;

  constructor(
    private readonly services: RuntimeServices,
    private readonly setup: PassSetup & { controller: Controller },
  ) {
    this.signal = setup.signal;
    this.isStoreRead = services.mirror.isLoaded;
  }

  get log(): Logger {
    const { controller, key, id } = this.setup;
    this.#log ??= this.services.log.child({ controller: controller.name, key, pass: id });
    return this.#log;
  }

  get isWriting(): boolean {
    return this.#writesUnderWay > 0;
  }

  get<T extends KedgeObject>(kind: Kind<T>, key: ObjectKey): T | undefined {
    this.#noteRead(kind, key);
    return this.services.mirror.get(kind, key);
  }

  list<T extends KedgeObject>(kind: Kind<T>): T[] {
    this.#noteRead(kind, WHOLE_KIND);
    return this.services.mirror.list(kind);
  }

  write(...objects: KedgeObject[]): Promise<void> {
    return this.writeIf([], objects);
  }

  async writeIf(preconditions: readonly Precondition[], objects: readonly KedgeObject[]): Promise<void> {
    for (const object of objects) this.#assertClaimed(object, 'object');
    for (const batch of inTransactions(this.services.store, objects, storedSize))
      await this.#commit(batch, 'object', preconditions);
  }

  async writeStatus<T extends KedgeObject>(object: T, status: NonNullable<T['status']>): Promise<void> {
    this.#assertClaimed(object, 'status');
    if (!sameJson(object.status, status)) await this.#commit([{ ...object, status }], 'status');
  }

  record(subject: EventSubject, note: EventNote): void {
    this.services.events.record(subject, note);
  }

  onInputChange(listener: () => void): void {
    this.#listeners.push(listener);
  }

  partWrittenIn(change: ObjectChange): WriteClaim['part'] | undefined {
    return this.#written.get(idOf(change));
  }

  inputChanged(): void {
    for (const listener of this.#listeners) listener();
  }

  async #commit(
    objects: KedgeObject[],
    part: WriteClaim['part'],
    preconditions: readonly Precondition[] = [],
  ): Promise<void> {
    const { store, mirror } = this.services;
    this.signal.throwIfAborted();
    this.#writesUnderWay += 1;
    try {
      const revision = await writeObjects(store, objects, preconditions);
      for (const { kind, metadata } of objects)
        this.#written.set(idOf({ kind, key: objectKey(metadata), revision }), part);
      await mirror.reached(revision, this.signal);
    } catch (error) {
      // After a conflict too, the next read must see what won.
      if (hasCode(error, 'conflict')) await mirror.reached(await store.revision(), this.signal);
      throw error;
    } finally {
      this.#writesUnderWay -= 1;
    }
  }

  #noteRead(kind: Kind, input: string): void {
    const { controller, onRead } = this.setup;
    const isDeclared = kind.definition ? controller.readsCustomKinds : controller.reads.includes(kind);
    if (kind !== controller.kind && !isDeclared) {
      throw new Error(`the ${controller.name} controller did not declare that it reads ${kind.name}`);
    }
    onRead(kind.name, input);
  }

  #assertClaimed(object: KedgeObject, part: WriteClaim['part']): void {
    const { controller } = this.setup;
    // A controller may always write its own kind's objects, if only to remove its finalizer.
    if (part === 'object' && object.kind === controller.kind.name) return;
    if (!controller.writes.some((claim) => claim.kind.name === object.kind && claim.part === part)) {
      throw new Error(
        `the ${controller.name} controller did not declare that it writes ${object.kind} ${part}`,
      );
    }
  }
}
