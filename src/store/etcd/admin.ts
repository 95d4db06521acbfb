import type { ServiceError } from '@grpc/grpc-js';
import {
  ClusterDefinition,
  MaintenanceDefinition,
  type Member,
  type StatusResponse,
} from '../../gen/etcdserverpb/client.js';
import { settlesWithin } from '../../util/time.js';
import { EtcdChannel, methodOf } from './channel.js';
import { type EtcdConnection, PROBE, RANGE } from './connection.js';
import { explain } from './failures.js';

const NO_SPACE = 1;
const CLEAR_ALARM = 2;
const STATUS_MS = 1000;
const STATUS_STEP_MS = 25;
const CHANGE_MS = 5000;
const DEFRAGMENT_MS = 60_000;
const STOCK_QUOTA_BYTES = 2 * 1024 ** 3;

/** What is done to etcd itself: its members, and its space. */
export class EtcdAdmin {
  constructor(private readonly connection: EtcdConnection) {}

  async members(): Promise<Member[]> {
    // A member lists what it has applied, and a read first makes it catch up.
    await this.connection.call(RANGE, PROBE, { repeats: 2 });
    return (await this.connection.call(methodOf(ClusterDefinition, 'memberList'), {}, { repeats: 2 }))
      .members;
  }

  /** A learner does not count towards the quorum, so one that never starts does no harm. */
  async addLearner(peerUrl: string): Promise<void> {
    await this.#change((channel) =>
      channel.call(
        methodOf(ClusterDefinition, 'memberAdd'),
        { peerUrls: [peerUrl], isLearner: true },
        CHANGE_MS,
      ),
    );
  }

  async promote(id: string): Promise<void> {
    await this.#change((channel) =>
      channel.call(methodOf(ClusterDefinition, 'memberPromote'), { id }, CHANGE_MS),
    );
  }

  /** Does nothing if no member is at the first URL. */
  async movePeer(fromUrl: string, toUrl: string): Promise<void> {
    const id = (await this.members()).find(({ peerUrls }) => peerUrls.includes(fromUrl))?.id;
    if (!id) return;
    await this.#change((channel) =>
      channel.call(methodOf(ClusterDefinition, 'memberUpdate'), { id, peerUrls: [toUrl] }, CHANGE_MS),
    );
  }

  async remove(id: string): Promise<void> {
    await this.#change((channel) =>
      channel.call(methodOf(ClusterDefinition, 'memberRemove'), { id }, CHANGE_MS),
    );
  }

  /** Of the member at a URL, or of the one in use. */
  status(url?: string): Promise<StatusResponse> {
    const method = methodOf(MaintenanceDefinition, 'status');
    if (!url) return this.connection.call(method, {}, { repeats: 2 });
    return this.#at(url, async (channel) => {
      const answer = channel.call(method, {}, CHANGE_MS);
      // Many short waits, so that the time in which this process was busy is not held against the member.
      for (let waitedMs = 0; waitedMs < STATUS_MS; waitedMs += STATUS_STEP_MS)
        if (await settlesWithin(answer, STATUS_STEP_MS)) return answer;
      channel.close();
      return answer;
    });
  }

  /** Whether the member has a quorum behind it, and has caught up with that. */
  isServing(url: string): Promise<boolean> {
    return this.#at(url, (channel) => channel.call(RANGE, PROBE, STATUS_MS)).then(
      () => true,
      () => false,
    );
  }

  async quotaBytes(): Promise<number> {
    const metrics = await (await this.connection.channel()).metrics().catch(() => '');
    return Number(/^etcd_server_quota_backend_bytes (\S+)$/m.exec(metrics)?.[1]) || STOCK_QUOTA_BYTES;
  }

  /** The ids of the members that have run out of space. While there is one, etcd takes no writes. */
  async fullMembers(): Promise<string[]> {
    const { alarms } = await this.connection.call(
      methodOf(MaintenanceDefinition, 'alarm'),
      {},
      { repeats: 2 },
    );
    return alarms.filter(({ type }) => type === NO_SPACE).map(({ memberId }) => memberId);
  }

  async clearAlarm(memberId: string): Promise<void> {
    await this.connection.call(methodOf(MaintenanceDefinition, 'alarm'), {
      action: CLEAR_ALARM,
      memberId,
      type: NO_SPACE,
    });
  }

  /** Gives a member's free pages back, as the quota counts the size of its file. */
  async defragment(url: string): Promise<void> {
    await this.#at(url, (channel) =>
      channel.call(methodOf(MaintenanceDefinition, 'defragment'), {}, DEFRAGMENT_MS),
    );
  }

  /** On a channel of its own, as etcd refuses an untimely change with the status of a member that is down. */
  async #change(work: (channel: EtcdChannel) => Promise<unknown>): Promise<void> {
    await this.#at((await this.connection.channel()).url, work);
  }

  async #at<T>(url: string, work: (channel: EtcdChannel) => Promise<T>): Promise<T> {
    const channel = new EtcdChannel(url, this.connection.target.tls);
    try {
      return await work(channel);
    } catch (error) {
      throw explain(error as ServiceError);
    } finally {
      channel.close();
    }
  }
}
