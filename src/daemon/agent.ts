/** Which instances a shutdown stops. `own` spares those that were running before this daemon started. */
export type DrainScope = 'all' | 'own';

/** What the daemon asks of the controller that runs this node's instances, beside the store. */
export interface NodeAgent {
  /** Stops instances and keeps them stopped until the daemon ends. Returns why any would not stop. */
  drain(scope: DrainScope, signal: AbortSignal): Promise<string[]>;
}
