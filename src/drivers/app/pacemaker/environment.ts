import { createHash } from 'node:crypto';
import { chmodSync, existsSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from '../../../host/process/spawn.js';
import type { Paths } from '../../../host/system/paths.js';
import type { Resource } from '../../driver.js';
import { type AgentResource, bootStateFolder, instanceName, makeFolderFor } from '../ocf-state.js';
import { Attributes } from './attributes.js';
import { COMMANDS, SCRIPT } from './script.js';

// Makes a promotable agent find what it expects of Pacemaker.

/** That of Pacemaker 2.1.5. Agents choose the spelling of their commands by it. */
const FEATURE_SET = '3.16.2';

type App = AgentResource & Pick<Resource, 'replicaSet'>;

/** The nodes that a notification names, by what they are or are about to do. */
export type NotifiedNodes = Partial<
  Record<'active' | 'master' | 'slave' | 'start' | 'stop' | 'promote' | 'demote', string[]>
>;

export interface Notification {
  type: 'pre' | 'post';
  operation: 'start' | 'stop' | 'promote' | 'demote';
  nodes: NotifiedNodes;
}

/** Each version of the script has a folder of its own, so an upgrade changes nothing under an agent at work. */
function toolsFolder(paths: Paths): string {
  const version = createHash('sha256').update(`${COMMANDS}${SCRIPT}`).digest('hex').slice(0, 12);
  const folder = join(bootStateFolder(paths), `sbin-${version}`);
  if (existsSync(folder)) return folder;
  const draft = `${folder}.new`;
  rmSync(draft, { recursive: true, force: true });
  makeFolderFor(draft, undefined);
  writeFileSync(join(draft, 'stand-in'), SCRIPT);
  chmodSync(join(draft, 'stand-in'), 0o755);
  for (const name of COMMANDS) symlinkSync('stand-in', join(draft, name));
  renameSync(draft, folder);
  return folder;
}

const meta = (values: Record<string, string | number>): Record<string, string> =>
  Object.fromEntries(
    Object.entries(values).map(([name, value]) => [`OCF_RESKEY_CRM_meta_${name}`, String(value)]),
  );

export function notificationVariables(
  app: App,
  { type, operation, nodes }: Notification,
): Record<string, string> {
  const { active, master, slave, start, stop, promote, demote } = nodes;
  const lists = { active, master, slave, promoted: master, unpromoted: slave, start, stop, promote, demote };
  const instance = instanceName(app);
  const pairs = Object.entries(lists).flatMap(([list, names = []]) => [
    [`notify_${list}_uname`, names.join(' ')],
    [`notify_${list}_resource`, names.map(() => instance).join(' ')],
  ]);
  return meta({ notify_type: type, notify_operation: operation, ...Object.fromEntries(pairs) });
}

/** `primary` is the node that the agent is to see as promoted. `version` is what a refusal holds for. */
export function underPacemaker(
  app: App,
  command: Command,
  { primary = '', version }: { primary?: string; version: string },
): Command {
  const { paths } = app.host;
  const [tools, attributes] = [toolsFolder(paths), new Attributes(app)];
  attributes.makeFolders(command.runAs);
  const node = app.replicaSet?.node ?? command.env?.OCF_RESKEY_CRM_meta_on_node ?? '';
  const { nodes = [node], bulletin } = app.replicaSet?.record ?? {};
  const properties = Object.entries(bulletin?.properties ?? {}).map(([name, value]) => `${name}=${value}`);
  const one = ['clone_node_max', 'master_max', 'master_node_max', 'promoted_max', 'promoted_node_max'];
  const env = {
    // The agents' library uses bash's own syntax through this.
    SHELL: '/bin/bash',
    // Unset, it has pgsqlms log its every step.
    HA_debug: '0',
    ...command.env,
    ...meta({
      on_node: node,
      promotable: 'true',
      notify: 'true',
      globally_unique: 'false',
      clone: Math.max(0, nodes.indexOf(node)),
      clone_max: nodes.length,
      ...Object.fromEntries(one.map((name) => [name, 1])),
    }),
    OCF_RESKEY_crm_feature_set: FEATURE_SET,
    HA_SBIN_DIR: tools,
    PATH: `${tools}:${command.env?.PATH}`,
    KEDGE_CRM_BOOT: attributes.bootFolder,
    KEDGE_CRM_FOREVER: attributes.foreverFolder,
    KEDGE_CRM_REFUSAL: attributes.refusalFile(version),
    KEDGE_CRM_NODES: nodes.join(' '),
    KEDGE_CRM_PRIMARY: primary,
    KEDGE_CRM_PROPERTIES: properties.join('\n'),
  };
  return { ...command, env, argv: ['/bin/sh', '-c', 'KEDGE_CRM_AGENT=$$ exec "$@"', 'sh', ...command.argv] };
}
