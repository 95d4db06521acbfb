const REFUSAL = /not permitted|must be (superuser|root)|only root/i;

/** The kernel's and the tools' words for a lack of privilege do not say whose. */
export function withRootHint(message: string, uid = process.getuid?.()): string {
  if (uid === 0 || !REFUSAL.test(message)) return message;
  return `${message.replace(/\.$/, '')} (the daemon does not run as root)`;
}
