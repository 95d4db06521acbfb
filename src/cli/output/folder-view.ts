import { currentCondition } from '../../../crds/conditions.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import type { Source } from '../../../crds/source.js';
import { type KedgeClient, type Ref, refOf } from '../../client/client.js';
import { describeObject } from '../../config/language/object-path.js';
import { KedgeError } from '../../errors.js';
import { LogPrinter } from './log-printer.js';
import { print, printable, tell } from './terminal.js';

/** With more services than this, their output would drown their status. */
const MOST_FOLLOWED = 20;

/** What `kedge up` shows: its source's complaints, and the status and output of the source's services. */
export class FolderView {
  readonly #names: Set<string>;
  /** The last line that was printed for each service, by uid. */
  readonly #told = new Map<string, string | undefined>();

  #complaint: string | undefined;

  constructor(
    private readonly client: KedgeClient,
    names: readonly string[],
    private readonly signal: AbortSignal,
  ) {
    this.#names = new Set(names);
  }

  /** Until the signal. `begin` is called once nothing that follows from it can be missed. */
  show(begin: () => Promise<unknown>, source: Ref): Promise<void> {
    return new Promise((_, reject) => {
      const onListed = (): void =>
        void begin()
          .then(() => this.#followSource(source))
          .catch(reject);
      this.#followServices(onListed).catch(reject);
    });
  }

  async #followSource(ref: Ref): Promise<void> {
    for await (const event of this.client.watch<Source>(ref, { signal: this.signal })) {
      if (event.type === 'deleted')
        throw new KedgeError('not-found', `${describeObject(event.object)} was deleted`);
      if ('object' in event) this.#showSource(event.object);
    }
  }

  #showSource(source: Source): void {
    const { inventory = [], problems = [] } = source.status ?? {};
    for (const { kind, ...metadata } of inventory) this.#names.add(describeObject({ kind, metadata }));
    const condition = currentCondition(source);
    if (!condition) return;
    const isRefused = condition.phase === 'stalled' && condition.reason !== 'ObjectStalled';
    const ending =
      condition.reason === 'InvalidRevision' && problems.length > 0
        ? 'the last valid version stays'
        : `error: ${condition.message}`;
    const complaint = [...problems, ...(isRefused ? [ending] : [])].join('\n');
    // The first version's warnings were shown before the daemon started.
    const isNews = complaint !== this.#complaint && (isRefused || this.#complaint !== undefined);
    if (isNews && complaint !== '') tell(complaint);
    if (complaint !== '' || condition.phase === 'ready') this.#complaint = complaint;
  }

  async #followServices(onListed: () => void): Promise<void> {
    let isListed = false;
    for await (const event of this.client.watch<Service>(
      { kind: serviceKind.name },
      { signal: this.signal },
    )) {
      if (event.type === 'synced' && !isListed) onListed();
      isListed ||= event.type === 'synced';
      if (!('object' in event) || !this.#names.has(describeObject(event.object))) continue;
      if (event.type === 'deleted') this.#print(`${describeObject(event.object)}  Deleted`);
      else this.#showService(event.object);
    }
  }

  #showService(service: Service): void {
    const { uid } = service.metadata;
    if (!this.#told.has(uid) && this.#names.size <= MOST_FOLLOWED)
      this.#followOutput(service).catch(() => {});
    const condition = currentCondition(service);
    const line =
      condition &&
      `${describeObject(service)}  ${condition.phase === 'ready' ? 'Ready' : condition.reason}  ${service.status?.avail}  ${condition.message}`;
    if (line && condition.reason !== 'Pending' && line !== this.#told.get(uid)) this.#print(line);
    this.#told.set(uid, line ?? this.#told.get(uid));
  }

  async #followOutput(service: Service): Promise<void> {
    const pieces = this.client.logs.readLogs(
      { ref: refOf(service), follow: true, tailLines: 0 },
      { signal: this.signal },
    );
    const printer = new LogPrinter((source) => `${service.metadata.name} ${source} | `);
    for await (const piece of pieces) if (piece.source.includes('#')) printer.print([piece]);
  }

  #print(line: string): void {
    print(printable(`${new Date().toTimeString().slice(0, 8)}  ${line}`));
  }
}
