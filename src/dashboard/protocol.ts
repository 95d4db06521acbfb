// All that the server and the page tell each other. Both compile against this file, so it imports nothing.

export type Tone = 'good' | 'busy' | 'warn' | 'bad' | 'idle';

/** A state always has a word. Its tone only adds a shape and a colour. */
export interface State {
  word: string;
  tone: Tone;
}

export type Fact = [name: string, value: string];

export interface ResourceView {
  rid: string;
  type: string;
  label: string;
  state: State;
  notes: string[];
  log: string[];
}

export interface InstanceView {
  node: string;
  state: State;
  /** In a replicated service: its role, and of a replica whether it is synchronous and how far behind. */
  roleStatus?: string;
  isFrozen: boolean;
  /** Something runs, happens or is wrong here, unlike on a spare. */
  isActive: boolean;
  isSwitchTarget: boolean;
  /** A drain of this node would leave the service no synchronous replica. */
  takesLastSynchronous: boolean;
  message: string;
  placement?: string;
  failure?: { rid: string; action: string; message: string; output: string };
  resources: ResourceView[];
}

export interface RolloutView {
  state: State;
  /** The one in force, which a rollback makes an earlier one than the declared. */
  revision: number;
  declaredRevision: number;
  unit: 'node' | 'slice';
  total: number;
  outdated: string[];
  awaits?: 'resume' | 'canary' | 'another ready instance';
  /** By revision. */
  outcomes: Record<number, State>;
}

export interface RevisionView {
  ownerUid: string;
  number: number;
  time?: string;
  by?: string;
  commit?: string;
  /** The keywords that differ from the revision before. */
  changed: string[];
  /** Without it, there is no going back to this one. */
  hasSpec: boolean;
}

/** A Service or a Volume, keyed by its path. */
export interface ObjectView {
  path: string;
  uid: string;
  kind: string;
  namespace: string;
  name: string;
  labels: string[];
  state: State;
  isTrouble: boolean;
  message: string;
  facts: Fact[];
  orders: string[];
  instances: InstanceView[];
  rollout?: RolloutView;
  /** A sentence for each task or sync that has failed or is overdue. */
  jobTroubles: string[];
  /** Changes when its list of runs may have. Absent if it has no task. */
  runsVersion?: string;
}

export interface RunView {
  id: string;
  shortId: string;
  rid: string;
  node: string;
  startedAt: string;
  duration?: string;
  state: State;
  isRunning: boolean;
  isScheduled: boolean;
  /** The exit code or the signal. */
  exit?: string;
  cause: string;
}

/** The reply of /api/runs. The newest run is first. */
export interface RunList {
  runs: RunView[];
  unheard: [node: string, why: string][];
}

/** The reply of /api/run-output. */
export interface RunOutputView {
  text: string;
  isCut: boolean;
}

export interface NodeView {
  name: string;
  state: State;
  isTrouble: boolean;
  isWitness: boolean;
  isFrozen: boolean;
  roles: string[];
  labels: string[];
  facts: string[];
  notes: string[];
  links: { name: string; address: string; state: State }[];
}

export interface SourceView {
  name: string;
  kind: string;
  state: State;
  isTrouble: boolean;
  message: string;
  origin: string;
  applied?: string;
  attempted?: string;
  succeededAt?: string;
  objectCount: number;
  problems: string[];
}

/** Its key sorts by time. */
export interface EventView {
  time: string;
  state: State;
  isTrouble: boolean;
  subject: string;
  /** Of the Service or Volume that it is about. */
  path?: string;
  message: string;
  by?: string;
  node: string;
}

/** Of a Service or a Volume that has gone while the dashboard ran, keyed by its path. */
export interface Deletion {
  time: string;
}

export interface Tables {
  objects: ObjectView;
  nodes: NodeView;
  sources: SourceView;
  events: EventView;
  deletions: Deletion;
  revisions: RevisionView;
}
export type TableName = keyof Tables;
export type Rows = { [Name in TableName]: Map<string, Tables[Name]> };

export const TABLES = ['objects', 'nodes', 'sources', 'events', 'deletions', 'revisions'] as const;
export const emptyRows = (): Rows => Object.fromEntries(TABLES.map((name) => [name, new Map()])) as Rows;

export interface Viewer {
  name: string;
  grants: string[];
  isRoot: boolean;
}

export interface Overview {
  viewer: Viewer;
  /** The node whose daemon answers. */
  node: string;
  /** The context that the command was told to use. */
  context?: string;
  /** The server takes orders. */
  hasActions: boolean;
  warnings: string[];
  /** Some list has yet to arrive. */
  isLoading: boolean;
  /** Why the tables are out of date, and since when, in RFC 3339. */
  loss?: { reason: string; since: string };
}

/** A null takes the row away. */
export type Changes = { [Name in TableName]?: [key: string, row: Tables[Name] | null][] };

/** A line of /api/state. The first has everything, and the others only what has changed. */
export interface Update {
  isWhole?: boolean;
  overview?: Overview;
  changes?: Changes;
}

/** A line of /api/logs: a piece of one source, which may end inside a line, or why no more follows. */
export interface LogUpdate {
  piece?: { source: string; text: string };
  error?: string;
}

/** The body of a POST to /api/order. */
export type Order = { ref: { kind: string; namespace: string; name: string } } & (
  | { action: 'start' | 'stop' | 'restart' | 'freeze' | 'unfreeze' | 'clear' | 'drain' | 'sync' }
  | { action: 'switch'; node: string }
  | { action: 'run'; rid: string }
  | { action: 'rollback'; revision: number }
);

/** How far back each log starts. */
export const TAIL_LINES = 200;
export const SESSION_HEADER = 'kedge-session';
export const TOKEN_HEADER = 'kedge-token';
/** A stream with nothing to say sends an empty object this often, so that silence means a loss. */
export const BEAT_MS = 2000;
