import type { Copy } from '../../../crds/replication.js';
import type { DriverDeclaration } from '../../config/catalog.js';
import { command, timeLimit } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { type Command, describeExit } from '../../host/process/spawn.js';
import { oneLine, shorten } from '../../util/text.js';
import { withDeadline } from '../../util/time.js';
import type { ReplicaSet, Resource, Roles } from '../driver.js';
import { commandFor, type processKeywords } from '../process-keywords.js';

// How a plain app is a primary or a replica, through commands of the user's.

const ofRoles = { inherit: 'never', live: true, feature: 'roles', isForServices: true } as const;

export const roleKeywords = {
  promote: {
    ...ofRoles,
    type: command,
    text: 'The command that makes the running app the primary. With it, this is the resource that replicates, and it needs `demote`, `follow` and `position` too.',
  },
  demote: {
    ...ofRoles,
    type: command,
    text: 'The command after which the running app takes no writes and follows nobody. It also runs on replicas: after each start, and before `position`.',
  },
  follow: {
    ...ofRoles,
    type: command,
    text: 'The command that makes the running app a replica of `$KEDGE_PRIMARY_ADDRESS`. `timeout` bounds it.',
  },
  position: {
    ...ofRoles,
    type: command,
    text: 'The command that prints how far this copy has got, as whole numbers with the weightiest first, or `empty`. The furthest copy is promoted.',
  },
  role_timeout: {
    ...ofRoles,
    type: timeLimit,
    default: '1m',
    text: 'How long each of `promote`, `demote` and `position` may take.',
  },
} as const satisfies Keywords;

const NAMES = ['promote', 'demote', 'follow', 'position'] as const;

type RoleKeywords = typeof roleKeywords & typeof processKeywords;
type RoleApp = Resource<RoleKeywords>;

export const replicatesByCommands: DriverDeclaration['replicates'] = {
  takesPart: (texts) => Boolean(texts.promote),
  isOnlyUse: true,
};

export const validateRoleCommands: NonNullable<DriverDeclaration['validate']> = (texts) => {
  const given = NAMES.filter((name) => texts[name]);
  const message = `is required beside ${given.join(', ')}, as an app replicates with all of ${NAMES.join(', ')}`;
  return given.length > 0
    ? NAMES.filter((name) => !texts[name]).map((keyword) => ({ keyword, message }))
    : [];
};

export function replicaSetOf({ replicaSet }: Pick<Resource, 'replicaSet'>): ReplicaSet {
  if (!replicaSet) throw new Error("the service's roles are not known yet");
  return replicaSet;
}

async function roleCommand(
  app: Resource<typeof processKeywords>,
  argv: readonly string[],
  variables: Record<string, string> = {},
): Promise<Command> {
  const { node, record, isPromoted } = replicaSetOf(app);
  const base = await commandFor(app, argv);
  const env = {
    ...base.env,
    KEDGE_NODE: node,
    KEDGE_ROLE: isPromoted ? 'primary' : 'replica',
    KEDGE_TERM: String(record.term),
    ...variables,
  };
  await app.host.processes.turn();
  return { ...base, env };
}

/** Anything else is an error, so that a command that fails quietly is not taken for a copy without data. */
export function parsePosition(output: string): Copy {
  const text = output.trim();
  if (text === 'empty') return { isEmpty: true };
  const position = text.split(/\s+/).map((word) => (/^\d+$/.test(word) ? Number(word) : Number.NaN));
  if (position.length <= 8 && position.every(Number.isSafeInteger)) return { position };
  throw new Error(
    `the position command must print \`empty\`, or up to 8 whole numbers below 2^53, and it printed "${shorten(oneLine(text), 80)}"`,
  );
}

export async function askPosition(
  app: Resource<typeof processKeywords>,
  argv: readonly string[],
  limitMs: number,
): Promise<Copy> {
  const asking = await roleCommand(app, argv);
  const result = await withDeadline(limitMs, app.signal, (signal) => app.commands.capture(asking, signal));
  if (result.code === 0) return parsePosition(result.stdout);
  const reason = shorten(oneLine(result.stderr.trim()), 200);
  throw new Error(`the position command ${describeExit(result)}${reason && `: ${reason}`}`);
}

function argvOf({ values }: RoleApp, name: (typeof NAMES)[number]): string[] {
  const argv = values[name];
  if (!argv) throw new Error(`${name} is not set`);
  return argv;
}

async function run(
  app: RoleApp,
  name: 'promote' | 'demote' | 'follow',
  variables?: Record<string, string>,
  beforeLaunch?: () => void,
): Promise<void> {
  const running = await roleCommand(app, argvOf(app, name), variables);
  const limitMs = name === 'follow' ? app.values.timeout : app.values.role_timeout;
  app.log(`running the ${name} command`);
  beforeLaunch?.();
  const exit = await withDeadline(limitMs, app.signal, (signal) => app.commands.run(running, signal));
  if (exit.code !== 0) throw new Error(`the ${name} command ${describeExit(exit)}`);
}

export const runDemote = (app: RoleApp): Promise<void> => run(app, 'demote');

export const rolesByCommands: Roles<RoleKeywords> = {
  async detach(app) {
    await runDemote(app);
    return askPosition(app, argvOf(app, 'position'), app.values.role_timeout);
  },

  follow(app, { mayRebuild }) {
    const { primary = '', address = primary } = replicaSetOf(app).record;
    return run(app, 'follow', {
      KEDGE_PRIMARY_NODE: primary,
      KEDGE_PRIMARY_ADDRESS: address,
      KEDGE_MAY_REBUILD: String(mayRebuild),
    });
  },
  awaitsPromotion: true,

  promote(app, assertLease) {
    const { initialises = false } = replicaSetOf(app).record;
    return run(app, 'promote', { KEDGE_IS_EMPTY: String(initialises) }, assertLease);
  },

  demote: runDemote,
};
