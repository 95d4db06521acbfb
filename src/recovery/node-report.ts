import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { parseBoolean } from '../config/language/converters.js';
import { formatPath, type ObjectPath } from '../config/language/object-path.js';
import { bootFolder, type Paths } from '../host/system/paths.js';
import { readState } from '../host/system/state-file.js';

/** What a node's ledgers say of one object. */
export interface LedgerFacts {
  /** `fenced` if it runs here as the exclusive instance. */
  runs?: 'fenced' | 'unfenced';
  /** Of a Volume: its consumers here, and the turn in which it was last started here. */
  heldBy?: string[];
  turn?: number;
}

/** What a node says of itself after a rollback. */
export interface NodeReport {
  /** Of the rollback, and of the node's stay in the cluster, that it is about. */
  base: number;
  firstEpoch: number;
  signature: string;
  /** By path. */
  objects: Record<string, LedgerFacts>;
}

interface RunLedger {
  started?: Record<string, { config: { texts: Record<string, string> } }>;
  holding?: object;
  heldBy?: string[];
}

function ledgersIn<T>(folder: string): [string, T][] {
  return readdirSync(folder).flatMap((file): [string, T][] => {
    const [, namespace, kind, name] = /^([^+]+)\+([^+]+)\+([^+]+)\.json$/.exec(file) ?? [];
    const state = name && readState<T>(join(folder, file));
    return state ? [[formatPath({ namespace, kind, name } as ObjectPath), state]] : [];
  });
}

/** Throws if a ledger cannot be read, as anything may then be running. */
export function readLedgerFacts(paths: Paths): NodeReport['objects'] {
  const facts = new Map<string, LedgerFacts>();
  for (const [path, { turn }] of ledgersIn<LedgerFacts>(paths.ledgers)) if (turn) facts.set(path, { turn });
  for (const [path, { started = {}, holding, heldBy = [] }] of ledgersIn<RunLedger>(bootFolder(paths))) {
    const isUp = Object.values(started).some(({ config }) => !parseBoolean(config.texts.standby ?? ''));
    if (!holding && !isUp) continue;
    const consumers = [...new Set(heldBy.map((holder) => holder.split(' ')[0] ?? ''))];
    facts.set(path, {
      ...facts.get(path),
      runs: holding ? 'fenced' : 'unfenced',
      heldBy: consumers.length > 0 ? consumers : undefined,
    });
  }
  return Object.fromEntries(facts);
}
