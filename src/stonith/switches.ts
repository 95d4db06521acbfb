import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse as parseIni } from 'ini';
import type { StonithType, StonithValues } from '../config/stonith-keywords.js';
import type { Host } from '../host/host.js';
import { bootFolder } from '../host/paths.js';
import type { Captured } from '../host/processes.js';
import { describeExit } from '../host/spawn.js';
import { requireProgram, requireTool } from '../host/tools.js';
import { decodeText } from '../manifest/text.js';
import { isRecord, own } from '../util/records.js';
import { oneLine, shorten } from '../util/text.js';

// The three ways to power a node off. Each resolves only on the device's confirmation.

export type Credentials = Partial<Record<'username' | 'password' | 'key', string>>;

export interface Switching {
  host: Host;
  victim: string;
  values: StonithValues;
  credentials: Credentials;
  signal: AbortSignal;
}

const LONGEST_OUTPUT = 300;

function failure(program: string, result: Captured, { password }: Credentials): Error {
  const output = result.stderr.trim() || result.stdout.trim();
  const said = shorten(oneLine(password ? output.replaceAll(password, '***') : output), LONGEST_OUTPUT);
  return new Error(
    `${program} ${result.code === 0 ? 'refused' : describeExit(result)}${said && `: ${said}`}`,
  );
}

async function byCommand({ host, victim, values, credentials, signal }: Switching): Promise<void> {
  const env = {
    KEDGE_STONITH_NODE: victim,
    KEDGE_STONITH_USERNAME: credentials.username ?? '',
    KEDGE_STONITH_PASSWORD: credentials.password ?? '',
  };
  const result = await host.processes.capture({ argv: values.command ?? [], env }, signal);
  if (result.code !== 0) throw failure('the command', result, credentials);
}

/** Runs `work` with the path of the private key, which is in a file only for that long if it is a Secret's. */
async function withKeyFile<T>(
  { host, values, credentials }: Switching,
  work: (file: string | undefined) => Promise<T>,
): Promise<T> {
  if (!credentials.key) return work(values.key);
  const file = join(bootFolder(host.paths), `stonith-${randomUUID()}.key`);
  try {
    writeFileSync(file, `${credentials.key.trim()}\n`, { mode: 0o600 });
    return await work(file);
  } finally {
    rmSync(file, { force: true });
  }
}

/** Agents read their parameters from stdin, so that none shows among a process's arguments. */
function byAgent(switching: Switching): Promise<void> {
  const { host, values, credentials, signal } = switching;
  const { agent = '', options = [], action } = values;
  const { username, password } = credentials;
  return withKeyFile(switching, async (identity_file) => {
    const given = Object.entries({ username, password, identity_file, action }).filter(([, value]) => value);
    const lines = [...options, ...given.map(([name, value]) => `${name}=${value}`)];
    if (lines.some((line) => /[\r\n]/.test(line))) throw new Error('a username or password has a line break');
    const program = agent.startsWith('/') ? agent : requireProgram(agent, 'fence-agents');
    const result = await host.processes.capture({ argv: [program], input: `${lines.join('\n')}\n` }, signal);
    if (result.code !== 0) throw failure(agent, result, credentials);
  });
}

/** The section of OpenSVC's auth.conf for a host. */
function authOf(file: string, target: string): Record<string, unknown> {
  if (!existsSync(file)) return {};
  // The parser nests a section at each dot of its name.
  const found = target
    .split('.')
    .reduce<unknown>(
      (section, part) => (isRecord(section) ? own(section, part) : undefined),
      parseIni(decodeText(readFileSync(file))),
    );
  return isRecord(found) ? found : {};
}

function byIlo(switching: Switching): Promise<void> {
  const { host, values, credentials, signal } = switching;
  const { target = '', port, action } = values;
  const authFile = join(host.paths.etc, 'auth.conf');
  const auth = authOf(authFile, target);
  return withKeyFile(switching, async (keyFile) => {
    const [username, key] = [credentials.username ?? auth.username, keyFile ?? auth.key];
    if (!username || !key)
      throw new Error(`it needs a username and a key, from \`credentials\` or [${target}] in ${authFile}`);
    const settings = [
      'BatchMode=yes',
      'IdentitiesOnly=yes',
      'LogLevel=ERROR',
      'ConnectTimeout=10',
      'StrictHostKeyChecking=accept-new',
      `UserKnownHostsFile="${join(host.paths.etc, 'known_hosts')}"`,
      ...(port ? [`Port=${port}`] : []),
    ];
    const ssh = [requireTool('ssh'), ...settings.flatMap((setting) => ['-o', setting])];
    const ask = (order: string): Promise<Captured> =>
      host.processes.capture(
        { argv: [...ssh, '-l', String(username), '-i', String(key), target, order] },
        signal,
      );
    const result = await ask(action === 'off' ? 'power off hard' : 'power reset');
    // An iLO exits with 0 whatever happened, and tells in its output. It resets no server that is off.
    if (result.code === 0 && !/^\s*status=[1-9]/m.test(result.stdout)) return;
    if (!/power is currently: Off/i.test((await ask('power')).stdout))
      throw failure(result.code === 0 ? target : 'ssh', result, credentials);
  });
}

export const SWITCHES: Record<StonithType, (switching: Switching) => Promise<void>> = {
  command: byCommand,
  agent: byAgent,
  ilo: byIlo,
};
