import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { DEFAULT } from '../../config/language/sections.js';
import type { Captured } from '../../host/process/processes.js';
import { requireTool } from '../../host/system/tools.js';
import { SyntaxFault } from '../../manifest/document.js';
import { parseIni } from '../../manifest/ini-reader.js';
import { decodeText } from '../../manifest/text.js';
import { sleep } from '../../util/time.js';
import { failure, type Power, type PowerSwitch, type Switching, withKeyFile } from './power-switch.js';

// An HP iLO, over SSH.

const POWER_POLL_MS = 500;
/** By the name under which `ssh -Q` lists them, the settings that allow algorithms. */
const ALGORITHM_SETTINGS = {
  kex: ['KexAlgorithms'],
  key: ['HostKeyAlgorithms', 'PubkeyAcceptedKeyTypes'],
  cipher: ['Ciphers'],
  mac: ['MACs'],
};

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

/** ssh refuses a name that it does not know, so one that an upgrade has dropped must not spoil the others. */
async function allowing({
  host,
  values,
  signal,
}: Switching): Promise<{ settings: string[]; unknown: string[] }> {
  const unknown = new Set(values.algorithms);
  const settings: string[] = [];
  for (const [query, names] of unknown.size > 0 ? Object.entries(ALGORITHM_SETTINGS) : []) {
    const { stdout } = await host.processes.capture({ argv: [requireTool('ssh'), '-Q', query] }, signal);
    const known = stdout.split('\n').filter((name) => unknown.delete(name));
    if (known.length > 0) settings.push(...names.map((name) => `${name}=+${known.join()}`));
  }
  return { settings, unknown: [...unknown] };
}

interface Session {
  ask(order: string): Promise<Captured>;
  /** For an answer that was not the one hoped for. */
  explain(result: Captured): Error;
}

function withSession<T>(switching: Switching, work: (session: Session) => Promise<T>): Promise<T> {
  const { host, values, credentials, signal } = switching;
  const { target = '', port } = values;
  return withKeyFile(switching, async (keyFile) => {
    const { username, key } = loginOf(switching, keyFile);
    const allowed = await allowing(switching);
    const settings = [
      'BatchMode=yes',
      'IdentitiesOnly=yes',
      // ssh tells at this level why it could not agree on an algorithm.
      'LogLevel=INFO',
      'ConnectTimeout=10',
      'StrictHostKeyChecking=accept-new',
      `UserKnownHostsFile="${join(host.paths.etc, 'known_hosts')}"`,
      ...(port ? [`Port=${port}`] : []),
      ...allowed.settings,
    ];
    const ssh = [requireTool('ssh'), ...settings.flatMap((setting) => ['-o', setting])];
    return work({
      ask: (order) =>
        host.processes.capture({ argv: [...ssh, '-l', username, '-i', key, target, order] }, signal),
      explain(result) {
        if (result.code === 0) return failure(target, { ...result, stderr: '' }, credentials);
        // A banner or a warning may come before the reason.
        const stderr = result.stderr.trim().split('\n').slice(-2).join('\n');
        const hints = [
          failure('ssh', { ...result, stderr }, credentials).message,
          stderr.includes('Their offer') && 'allow one of those with the keyword `algorithms`',
          allowed.unknown.length > 0 && `this ssh does not know ${allowed.unknown.join(', ')}`,
        ];
        return new Error(hints.filter(Boolean).join('; '));
      },
    });
  });
}

const powerIn = ({ stdout }: Captured): Power | undefined =>
  /power is currently: (on|off)/i.exec(stdout)?.[1]?.toLowerCase() as Power | undefined;

export const ilo: PowerSwitch = {
  powerOff: (switching) =>
    withSession(switching, async ({ ask, explain }) => {
      const { action } = switching.values;
      const isOff = async (): Promise<boolean> => powerIn(await ask('power')) === 'off';
      const result = await ask(action === 'off' ? 'power off hard' : 'power reset');
      // An iLO exits with 0 whatever happened, and tells in its output. It resets no server that is off.
      if (result.code !== 0 || !isAccepted(result.stdout)) {
        if (await isOff()) return;
        throw explain(result);
      }
      // It answers at once, and then holds the power button for some seconds.
      while (action === 'off' && !(await isOff())) await sleep(POWER_POLL_MS, switching.signal);
    }),

  askPower: (switching) =>
    withSession(switching, async ({ ask, explain }) => {
      const result = await ask('power');
      return powerIn(result) ?? Promise.reject(explain(result));
    }),
};
