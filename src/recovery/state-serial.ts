import { createHash } from 'node:crypto';
import { realpathSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { signatureOf } from '../cluster/etcd/store-vetting.js';
import type { Identity } from '../cluster/membership/identity.js';
import { KedgeError } from '../errors.js';
import { makePrivateFolder, replaceFile, replaceFileDurably } from '../host/system/files.js';
import type { Paths } from '../host/system/paths.js';
import { readState, serializeState } from '../host/system/state-file.js';
import { RESTORE_ADVICE } from '../store/lmdb-check.js';
import { storeFile } from '../store/lmdb-tables.js';
import type { Store } from '../store/store.js';

// A node whose files have been put back from an older copy has forgotten what it runs, how it voted and what it
// wrote. So its state has a serial that only grows, and witnesses outside that state remember how far it got.
// The state is always written first, so no crash leaves it behind its witnesses.

/** `owner` tells one store or one membership from the next. */
interface Serial {
  owner: string;
  serial: number;
}

export const SERIALS_PREFIX = '/kedge/serials/';
const LONE = 'lone';

/** This node's state is an older copy, and the daemon must not run on it. */
export class OlderState extends KedgeError {
  constructor(message: string) {
    super('precondition', message);
  }
}

/** One witness lies beside the ledgers. The other is outside the root, and lasts as long as workloads can. */
function witnessFiles({ ledgers, runtime, var: root }: Paths): string[] {
  const hash = createHash('sha256').update(realpathSync(root)).digest('hex').slice(0, 12);
  return [join(ledgers, 'serial'), ...(runtime ? [join(runtime, `${hash}.serial`)] : [])];
}

function serialIn(file: string, owner: string): number {
  try {
    const found = readState<Serial>(file);
    return found?.owner === owner ? found.serial : 0;
  } catch {
    // A witness is not flushed, so a loss of power may have damaged it.
    return 0;
  }
}

function tellWitnesses(paths: Paths, serial: Serial): void {
  for (const file of witnessFiles(paths)) {
    try {
      makePrivateFolder(dirname(file));
      replaceFile(file, serializeState(serial));
    } catch {
      // A witness that lags only notices less.
    }
  }
}

const witnessesAhead = (paths: Paths, { owner, serial }: Serial): string[] =>
  witnessFiles(paths).filter((file) => serialIn(file, owner) > serial);

export interface StateSerial {
  /** Throws OlderState if the store knows of a later serial. Call it before anything is done on the store's word. */
  checkAgainstStore(): Promise<void>;
  /** Call it after a change that an older copy would lack. */
  advance(): Promise<void>;
}

/** For a lone node that begins a new store. */
export function forgetSerial(paths: Paths): void {
  for (const file of witnessFiles(paths)) if (serialIn(file, LONE) > 0) rmSync(file, { force: true });
}

/** A lone node's serial is the revision of its store. Throws OlderState. */
export async function openLoneSerial(paths: Paths, store: Store): Promise<StateSerial> {
  const present = async (): Promise<Serial> => ({ owner: LONE, serial: await store.revision() });
  const ahead = witnessesAhead(paths, await present());
  if (ahead.length > 0) {
    throw new OlderState(
      `the store ${storeFile(paths.store)} is an older copy, and lacks changes that this node has acted on; ` +
        `${RESTORE_ADVICE}. To go on with this copy all the same, remove ${ahead.join(' and ')}`,
    );
  }
  return { checkAgainstStore: async () => {}, advance: async () => tellWitnesses(paths, await present()) };
}

/** A member counts its own serial, and has the cluster's store as one more witness. */
export class MemberSerial implements StateSerial {
  readonly #file: string;
  readonly #key: string;
  readonly #own: Serial;
  #store: Store | undefined;
  #isChecked = false;

  /** Throws OlderState. */
  constructor(
    private readonly paths: Paths,
    private readonly identity: Identity,
  ) {
    const owner = signatureOf(identity.key);
    this.#file = join(paths.cluster, 'serial.json');
    this.#key = SERIALS_PREFIX + identity.node;
    this.#own = { owner, serial: serialIn(this.#file, owner) };
    if (witnessesAhead(paths, this.#own).length > 0) throw this.#refusal();
  }

  /** The store can be opened only once the local witnesses have agreed, as that starts the guard and etcd. */
  use(store: Store): this {
    this.#store = store;
    return this;
  }

  async checkAgainstStore(): Promise<void> {
    const stored: Partial<Serial> = JSON.parse((await this.#store?.get(this.#key))?.value ?? '{}');
    const { owner, serial = 0 } = stored;
    this.#isChecked = owner !== this.#own.owner || serial <= this.#own.serial;
    if (this.#isChecked) return;
    // So that the next start is refused at once, with or without etcd.
    tellWitnesses(this.paths, { ...this.#own, serial });
    throw this.#refusal();
  }

  async advance(): Promise<void> {
    // Counting on before that could hide how far behind it is.
    if (!this.#isChecked) return;
    const next = { ...this.#own, serial: this.#own.serial + 1 };
    await replaceFileDurably(this.#file, serializeState(next));
    this.#own.serial = next.serial;
    tellWitnesses(this.paths, next);
    await this.#store?.transact({
      preconditions: [],
      operations: [{ key: this.#key, value: JSON.stringify(next) }],
    });
  }

  #refusal(): OlderState {
    const { node } = this.identity;
    return new OlderState(
      `the state of ${node} in ${this.paths.var} is an older copy, so its votes, its ledgers and its volumes may be ` +
        `out of date; reboot it, run \`kedge cluster leave ${node}\` on another node, move ${this.paths.cluster} away ` +
        'and join again. If no other node is left, form a new cluster and run `kedge restore`',
    );
  }
}
