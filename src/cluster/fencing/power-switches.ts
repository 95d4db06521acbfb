import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { StonithType, StonithValues } from '../../config/keywords/stonith.js';
import { DEFAULT } from '../../config/language/sections.js';
import type { Host } from '../../host/host.js';
import type { Captured } from '../../host/process/processes.js';
import { describeExit } from '../../host/process/spawn.js';
import { bootFolder } from '../../host/system/paths.js';
import { requireProgram, requireTool } from '../../host/system/tools.js';
import { SyntaxFault } from '../../manifest/document.js';
import { parseIni } from '../../manifest/ini-reader.js';
import { decodeText } from '../../manifest/text.js';
import { oneLine, shorten } from '../../util/text.js';
import { sleep } from '../../util/time.js';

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
const POWER_POLL_MS = 500;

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
    // ssh takes a key with CRLF, or without a last line break, for a broken one.
    writeFileSync(file, `${credentials.key.trim().replaceAll('\r\n', '\n')}\n`, { mode: 0o600 });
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

function textOf(file: string): string {
  try {
    return existsSync(file) ? decodeText(readFileSync(file)) : '';
  } catch (error) {
    if (!(error instanceof SyntaxFault)) throw error;
    throw new Error(`${file}${error.line ? `:${error.line}` : ''}: ${error.message}`);
  }
}

/** What OpenSVC's auth.conf has for a host. Lines that do not parse may hold passwords, so none is quoted. */
function authOf(file: string, target: string): { username?: string; key?: string } {
  // No value here spans lines, so an uneven indent must not join two.
  const { sections } = parseIni(textOf(file).replace(/^[ \t]+/gm, ''));
  const entries = [target, DEFAULT].flatMap((wanted) =>
    [...sections].flatMap(([name, section]) =>
      name.toLowerCase() === wanted.toLowerCase() ? [...section.entries] : [],
    ),
  );
  const read = (wanted: string) => entries.find(([name]) => name.toLowerCase() === wanted)?.[1].value;
  return { username: read('username'), key: read('key') };
}

/** Silence is no confirmation. Old firmware gives no status, and only says what it does. */
const isAccepted = (answer: string): boolean =>
  !/^\s*status=[1-9]/m.test(answer) &&
  /^\s*status=0|server resetting|resetting server|powering off|forcing server power off/im.test(answer);

function loginOf({ host, values: { target = '' }, credentials }: Switching, keyFile: string | undefined) {
  const authFile = join(host.paths.etc, 'auth.conf');
  const auth = credentials.username && keyFile ? {} : authOf(authFile, target);
  const [username, key] = [credentials.username ?? auth.username, keyFile ?? auth.key];
  if (!username || !key)
    throw new Error(`it needs a username and a key, from \`credentials\` or [${target}] in ${authFile}`);
  return { username, key };
}

function byIlo(switching: Switching): Promise<void> {
  const { host, values, credentials, signal } = switching;
  const { target = '', port, action } = values;
  return withKeyFile(switching, async (keyFile) => {
    const { username, key } = loginOf(switching, keyFile);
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
      host.processes.capture({ argv: [...ssh, '-l', username, '-i', key, target, order] }, signal);
    const isOff = async (): Promise<boolean> => /power is currently: Off/i.test((await ask('power')).stdout);
    const result = await ask(action === 'off' ? 'power off hard' : 'power reset');
    // An iLO exits with 0 whatever happened, and tells in its output. It resets no server that is off.
    if (result.code !== 0 || !isAccepted(result.stdout)) {
      if (await isOff()) return;
      throw failure(result.code === 0 ? target : 'ssh', result, credentials);
    }
    // It answers at once, and then holds the power button for some seconds.
    while (action === 'off' && !(await isOff())) await sleep(POWER_POLL_MS, signal);
  });
}

export const SWITCHES: Record<StonithType, (switching: Switching) => Promise<void>> = {
  command: byCommand,
  agent: byAgent,
  ilo: byIlo,
};
