import type { DrbdReport } from '../../crds/drbd-resource.js';
import type { ReplicationReport, Role } from '../../crds/replication.js';

/** What a driver sees of a resource. */
export interface Observation {
  status: 'up' | 'down' | 'warn' | 'n/a' | 'undef';
  /** The cause of a `warn` is outside the resource, so only a declared `restart` or `monitor` acts on it. */
  isBeyondRestart?: boolean;
  log?: { level: 'info' | 'warn' | 'error'; message: string }[];
  /** Of a started `volume`: its storage is not there, so nothing may start on it and the instance is not Ready. */
  outage?: 'passing' | 'failed';
  /** Why a resource that is up cannot do its work, where no restart would help. The instance is not Ready. */
  hindrance?: string;
  /** Why it keeps its old files, as a clause that follows its id. The instance is not Ready, but goes on serving. */
  rejection?: string;
  /** What redundancy a disk that is up has lost, as a clause. The instance is not Ready, but goes on serving. */
  degradation?: string;
  /** What a resource that is up still lacks, and will get by itself. The instance takes traffic, but is not Ready. */
  lack?: string;
  /** Of a `volume`: its Volume's own upkeep fails. */
  hasUpkeepFault?: boolean;
  /**
   * Of a resource that sends traffic to endpoints: the services that it follows, by name. Their instances wait
   * with a stop until it gives their tickets in `drained`.
   */
  follows?: string[];
  drained?: string[];
  /** Of a resource that replicates: whatever its driver can tell. One that is not in its role is restarted. */
  replication?: Pick<
    ReplicationReport,
    'lineage' | 'lagBytes' | 'followers' | 'settledOrder' | 'bulletin' | 'promotion'
  > & {
    role?: Role;
    /** Why a replica is not getting the primary's changes, as a clause. It is then told again to follow. */
    disconnection?: string;
  };
  /** Of a SCSI reservation: the WWIDs of the disks that its start has taken, even if they were lost since. */
  reserved?: string[];
  /** Of a shared resource beside a reservation: the WWIDs of all that it lies on. */
  disks?: string[];
  /** Of a DRBD copy. */
  drbd?: DrbdReport;
  /** Of a sync: the nodes that have a copy, and the targets that have none. */
  reach?: { synced: string[]; unsynced: string[] };
  /**
   * Shown in the status. A disk gives `exposed_devs`, a filesystem `mnt`, and a ZFS one `dataset` too. A container
   * that runs gives its `container_id`, `pid`, `hostname`, and in `netns` the path of its network namespace. An
   * address gives `ipaddr`, `expose`, and the `hostname` of the container that it is in.
   */
  info?: Record<string, string | number>;
}
