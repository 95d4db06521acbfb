/** What a resource's `ready` probe has found. */
export interface Readiness {
  isReady: boolean;
  /** Since when the probe, as it is now written, has passed without a break. On the monotonic clock. */
  since?: number;
  /** It has passed at some time since the resource was started. */
  hasBeenReady: boolean;
  /** While it fails: the probe, its code and the end of its output, as a clause. */
  failure?: string;
}

export class Health {
  /** Nothing for a resource that has no `ready`, or is not started. */
  readinessOf(_rid: string): Readiness | undefined {
    return undefined;
  }
}
