const MiB = 1024 * 1024;

/** The stated limits (docs/manifests.md). Input past one is refused by name. */
export const LIMITS = {
  objectBytes: MiB,
  fileBytes: 32 * MiB,
  /** Of all the files that a Git revision may have manifests in. */
  revisionBytes: 128 * MiB,
  requestBytes: 64 * MiB,
  /** Of a backup, packed or unpacked. */
  backupBytes: 256 * MiB,
  /** Of a batch in a reply. With one more object on top, it stays below the 4 MiB that gRPC clients accept by default. */
  messageBytes: 1_000_000,
  nestingDepth: 32,
  /** Of a CustomResourceDefinition's schema (docs/custom-kinds.md). */
  schemaBytes: MiB / 4,
  schemaNodes: 2000,
  /** Of one pattern, in characters and in states. */
  patternSize: 2000,
  /** For one object: the sum, over its texts, of each one's length times the states of its pattern. */
  patternSteps: 5_000_000,
  yamlAliases: 1000,
  referenceDepth: 32,
  /** Of all the references of one object together. */
  expandedBytes: 4 * MiB,
  /** Of all the text that evaluating one object reads. A value counts each time it is inherited or referred to. */
  evaluatedBytes: 8 * MiB,
  /** Of all the text that one rendering of a template handles. */
  templateBytes: 64 * MiB,
  templateSteps: 5_000_000,
  selectorLength: 4096,
  /** For all the regular expressions of one selector. */
  regexMs: 250,
  /** Revisions that a watcher may lag before its stream is dropped. */
  watchBacklog: 10_000,
  /** For each caller (docs/api.md). A command makes a call for each object that it acts on, all at once. */
  callerCalls: 10_000,
  callerCallsPerSecond: 1000,
  callerStreams: 256,
  /** Of the daemon's thread, for reads and applies. */
  callerTimeShare: 1 / 3,
  callerUnreadBytes: 4 * MiB,
  rootUnreadBytes: 16 * MiB,
  /** How long a call waits for time or room. */
  callerWaitMs: 15_000,
  /** So that a source's inventory stays near the size of any other object. */
  sourceObjects: 5000,
  /** How long a caller waits for a source's preview. The source's own `timeout` bounds the fetch. */
  previewMs: 3_600_000,
  /** Of the objects that have left a node, those whose logs it keeps. */
  departedObjects: 100,
  /** Of each service, beside the last one that ran well. */
  revisions: 10,
  /** Of a larger spec, a Revision keeps only who made it and what changed. */
  revisionSpecBytes: MiB / 8,
  /** The most that `scale` may be. */
  slices: 1000,
  /** Of a heartbeat message's type, fields and data together (docs/heartbeat.md). */
  heartbeatMessageBytes: MiB / 4,
  heartbeatFields: 1000,
  /** Of a group and of a message type. */
  heartbeatNameLength: 128,
  /** On one node. */
  heartbeatClients: 1000,
  /** Events that may wait for one client, or messages for one node. */
  heartbeatBacklog: 10_000,
  heartbeatBacklogBytes: 16 * MiB,
} as const;

export function mebibytes(bytes: number): string {
  return `${bytes / MiB} MiB`;
}

export const FILE_TOO_LARGE = `the file is larger than the limit of ${mebibytes(LIMITS.fileBytes)}`;
