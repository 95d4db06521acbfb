import type { Captured } from '../../host/process/processes.js';
import { requireProgram } from '../../host/system/tools.js';
import { failure, type Power, type PowerSwitch, type Switching, withKeyFile } from './power-switch.js';

// The stonith devices that are a program: a ClusterLabs fence agent, or the user's own command.

/** By exit code, as an agent's `status` has them. */
const POWER: Partial<Record<number, Power>> = { 0: 'on', 2: 'off' };

function powerBy(program: string, result: Captured, { credentials }: Switching): Power {
  const power = POWER[result.code ?? -1];
  if (!power) throw failure(program, result, credentials);
  return power;
}

function runCommand(argv: string[], { host, victim, credentials, signal }: Switching): Promise<Captured> {
  const env = {
    KEDGE_STONITH_NODE: victim,
    KEDGE_STONITH_USERNAME: credentials.username ?? '',
    KEDGE_STONITH_PASSWORD: credentials.password ?? '',
  };
  return host.processes.capture({ argv, env }, signal);
}

export const userCommand: PowerSwitch = {
  async powerOff(switching) {
    const result = await runCommand(switching.values.command ?? [], switching);
    if (result.code !== 0) throw failure('the command', result, switching.credentials);
  },

  async askPower(switching) {
    const argv = switching.values.status_command;
    if (!argv) throw new Error('it has no status_command, so only `node fence` can try it');
    return powerBy('the status command', await runCommand(argv, switching), switching);
  },
};

/** Agents read their parameters from stdin, so that none shows among a process's arguments. */
function runAgent(action: string, switching: Switching): Promise<Captured> {
  const { host, values, credentials, signal } = switching;
  const { agent = '', options = [] } = values;
  const { username, password } = credentials;
  return withKeyFile(switching, async (identity_file) => {
    const given = Object.entries({ username, password, identity_file, action }).filter(([, value]) => value);
    const lines = [...options, ...given.map(([name, value]) => `${name}=${value}`)];
    if (lines.some((line) => /[\r\n]/.test(line))) throw new Error('a username or password has a line break');
    const program = agent.startsWith('/') ? agent : requireProgram(agent, 'fence-agents');
    return host.processes.capture({ argv: [program], input: `${lines.join('\n')}\n` }, signal);
  });
}

export const fenceAgent: PowerSwitch = {
  async powerOff(switching) {
    const { agent = '', action } = switching.values;
    const result = await runAgent(action, switching);
    if (result.code !== 0) throw failure(agent, result, switching.credentials);
  },

  askPower: async (switching) =>
    powerBy(switching.values.agent ?? '', await runAgent('status', switching), switching),
};
