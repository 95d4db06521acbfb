// What `drbdsetup events2` says of one resource. DRBD 8.4 and 9 print the same form.

export interface DrbdState {
  isPrimary: boolean;
  /** Its writes wait, as it has lost its peer. */
  isSuspended: boolean;
  minor: number;
  /** In DRBD's own words, such as `UpToDate`, `Consistent`, `Outdated`, `Inconsistent` and `Diskless`. */
  disk: string;
  /** One that is `seeking` waits for its peer, and one that is `stand-alone` does not. */
  link: 'connected' | 'seeking' | 'stand-alone';
  /** Absent unless it is connected. */
  peer?: { isPrimary: boolean; disk: string };
  /** Absent unless a resync is under way or about to begin. */
  resyncPercent?: number;
}

export interface DrbdEvent {
  verb: string;
  object: string;
  fields: Record<string, string | undefined>;
}

export function parseEvent(line: string): DrbdEvent {
  const [verb = '', object = '', ...pairs] = line.trim().split(' ');
  const fields = pairs.map((pair) => [pair.slice(0, pair.indexOf(':')), pair.slice(pair.indexOf(':') + 1)]);
  return { verb, object, fields: Object.fromEntries(fields) };
}

/** In steps, so that a long resync does not rewrite the status every second. */
const percentDone = (leftKib: number, wholeKib: number): number =>
  wholeKib > 0 ? Math.max(Math.min(Math.floor((1 - leftKib / wholeKib) * 20) * 5, 95), 0) : 0;

/** From the output of `events2 --now --statistics`. Nothing if DRBD does not have the resource. */
export function parseState(output: string, name: string): DrbdState | undefined {
  const events = output.split('\n').map(parseEvent);
  // A change that happens meanwhile is printed too, before or after, and with only the fields that it changes.
  const fieldsOf = (object: string): DrbdEvent['fields'] | undefined => {
    const lines = events.filter((event) => event.object === object && event.fields.name === name);
    return lines.some(({ verb }) => verb === 'exists')
      ? Object.assign({}, ...lines.map(({ fields }) => fields))
      : undefined;
  };
  const [resource, device, connection, peerDevice] = ['resource', 'device', 'connection', 'peer-device'].map(
    fieldsOf,
  );
  if (!resource) return undefined;
  const { replication = 'Off', 'peer-disk': peerDisk = 'DUnknown' } = peerDevice ?? {};
  // The two have yet to compare their data while replication is off.
  const isConnected = connection?.connection === 'Connected' && replication !== 'Off';
  const isAlone = (connection?.connection ?? 'StandAlone') === 'StandAlone';
  const isResyncing = isConnected && /Sync|BitMap/.test(replication);
  return {
    isPrimary: resource.role === 'Primary',
    isSuspended: (resource.suspended ?? 'no') !== 'no',
    minor: Number(device?.minor ?? -1),
    disk: device?.disk ?? 'Diskless',
    link: isConnected ? 'connected' : isAlone ? 'stand-alone' : 'seeking',
    peer: isConnected ? { isPrimary: connection.role === 'Primary', disk: peerDisk } : undefined,
    resyncPercent: isResyncing
      ? percentDone(Number(peerDevice?.['out-of-sync']), Number(device?.size))
      : undefined,
  };
}
