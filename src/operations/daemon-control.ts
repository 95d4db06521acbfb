/** What the API may ask of the daemon that serves it. */
export interface DaemonControl {
  readonly startedAt: string;
  readonly metricsAddress: string | undefined;
  readonly webhookAddress: string | undefined;
  /** Set from the start of an init, a join or a leave until it has ended. */
  isChangingStore: boolean;
  /** Why the last of those failed after its call had been answered. */
  lastFailure: string | undefined;
  /** `lastWork` is done once the controllers and the API have stopped. */
  stop(lastWork?: () => Promise<void>): unknown;
  /** Stops the controllers and the API, makes the change, and starts them on whichever store the node then has. */
  changeStore(change: () => Promise<void>): void;
}
