import { dirname } from 'node:path';
import { KedgeError } from '../../errors.js';
import type { FenceStep } from '../fence.js';
import { baseEnvironment, describeExit } from '../process/spawn.js';
import { findProgram, requireTool, SYSTEM_PATH } from '../system/tools.js';
import { type Caller, tryTool } from './tools.js';

// The runtime's side of the CNI specification.

export const CNI_VERSION = '0.4.0';
const PLUGIN_FOLDERS = '/usr/lib/cni:/usr/libexec/cni:/opt/cni/bin';

export interface PluginCall {
  /** The plugin is the program that `type` names. */
  config: { type: string; name: string } & Record<string, unknown>;
  /** With `ifname`, it is what the plugins know the attachment by. */
  id: string;
  ifname: string;
  /** Empty for a DEL once the namespace has gone. */
  netns: string;
}

export interface PluginResult {
  interfaces?: { name: string; sandbox?: string }[];
  ips?: { address: string; gateway?: string }[];
}

export function pluginPath(type: string): string {
  const path = findProgram(type, PLUGIN_FOLDERS);
  if (path) return path;
  throw new KedgeError(
    'precondition',
    `the CNI plugin ${type} is not installed; it comes with the containernetworking-plugins package`,
  );
}

function invocation(verb: 'ADD' | 'DEL', { config, id, ifname, netns }: PluginCall) {
  const plugin = pluginPath(config.type);
  const env = {
    CNI_COMMAND: verb,
    CNI_CONTAINERID: id,
    CNI_IFNAME: ifname,
    CNI_NETNS: netns,
    CNI_PATH: dirname(plugin),
    CNI_ARGS: '',
    // The plugins look for iptables themselves.
    PATH: `${SYSTEM_PATH}:${baseEnvironment().PATH}`,
  };
  return { argv: [plugin], env, input: JSON.stringify({ cniVersion: CNI_VERSION, ...config }) };
}

function complaintIn(stdout: string): string | undefined {
  try {
    const { msg, details } = JSON.parse(stdout) as { msg?: string; details?: string };
    return [msg, details].filter(Boolean).join(': ').trim();
  } catch {
    return undefined;
  }
}

/** A DEL may be repeated, and cleans up after an ADD that failed. */
export async function callPlugin(
  caller: Caller,
  verb: 'ADD' | 'DEL',
  call: PluginCall,
): Promise<PluginResult> {
  const { stdout, stderr, ...exit } = await tryTool(caller, invocation(verb, call));
  if (exit.code === 0) return verb === 'ADD' ? JSON.parse(stdout) : {};
  const why = complaintIn(stdout) || stderr.trim() || `it ${describeExit(exit)}`;
  throw new Error(`the CNI plugin ${call.config.type} failed: ${why}`);
}

export function deletionStep(call: PluginCall): FenceStep {
  const { argv, env, input } = invocation('DEL', call);
  const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
  return { argv: [requireTool('env'), ...variables, ...argv], line: input };
}
