/** What a daemon is started with, and keeps through a restart. Each is a HOST:PORT. */
export interface DaemonFlags {
  /** For the network listener, in place of the node's settings. */
  listen?: string;
  metricsListen?: string;
  webhookListen?: string;
}

export function flagWords({ listen, metricsListen, webhookListen }: DaemonFlags): string[] {
  return [
    ...(listen ? ['--listen', listen] : []),
    ...(metricsListen ? ['--metrics-listen', metricsListen] : []),
    ...(webhookListen ? ['--webhook-listen', webhookListen] : []),
  ];
}
