import type { KedgeClient } from '../client/client.js';
import { type Cli, UsageError } from './context.js';
import { ContextFile, contextsPath, LOCAL_CONTEXT } from './remote-contexts.js';

/** Takes `--context NAME` out of a command line. It may stand anywhere, in either grammar. */
export function splitContext(args: readonly string[]): { context: string | undefined; rest: string[] } {
  const at = args.findIndex((word) => word === '--' || /^--context(=|$)/.test(word));
  const word = args[at];
  if (word === undefined || word === '--') return { context: undefined, rest: [...args] };
  const isJoined = word.includes('=');
  const context = isJoined ? word.slice(word.indexOf('=') + 1) : args[at + 1];
  if (!context) throw new UsageError('--context needs the name of a context');
  return { context, rest: [...args.slice(0, at), ...args.slice(at + (isJoined ? 1 : 2))] };
}

export function connections({
  paths,
  env,
  context,
}: Pick<Cli, 'paths' | 'env' | 'context'>): Pick<Cli, 'client' | 'localClient'> {
  const connect = async (name: string | undefined): Promise<KedgeClient> => {
    const target = name === LOCAL_CONTEXT ? undefined : new ContextFile(contextsPath(env)).target(name);
    return new (await import('../client/client.js')).KedgeClient(target ?? paths.socket);
  };
  let chosen: Promise<KedgeClient> | undefined;
  let local: Promise<KedgeClient> | undefined;
  return {
    client() {
      chosen ??= connect(context);
      return chosen;
    },
    localClient() {
      local ??= connect(LOCAL_CONTEXT);
      return local;
    },
  };
}

/** Whoever names a remote cluster must not have this host's daemon stopped in its place. */
export function assertLocal({ context }: Cli, command: string): void {
  if (context !== undefined && context !== LOCAL_CONTEXT)
    throw new UsageError(`\`${command}\` acts on this host, and not on the context ${context}`);
}
