import type { Processes } from '../host/process/processes.js';
import { requireTool } from '../host/system/tools.js';
import { LIMITS } from '../limits.js';
import { oneLine, shorten } from '../util/text.js';
import { baseGitEnvironment } from './git-access.js';

/** A command has exited with an error. The message is for people, and nothing is decided by it. */
export class GitFailed extends Error {}

export interface RunOptions {
  signal: AbortSignal;
  env?: Record<string, string>;
  input?: string;
}

/** For `catch`, where a command that fails is an answer and anything else, such as a timeout, is not. */
export function unlessGitFailed(error: unknown): undefined {
  if (!(error instanceof GitFailed)) throw error;
  return undefined;
}

/** Runs Git and its tools in one source's private folder. */
export class GitRunner {
  constructor(
    readonly folder: string,
    private readonly processes: Processes,
  ) {}

  git(repository: string, args: readonly string[], options: RunOptions): Promise<Buffer> {
    const env = { GIT_DIR: repository, ...options.env };
    return this.run([requireTool('git'), ...args], { ...options, env });
  }

  async run(argv: string[], { signal, env, input }: RunOptions): Promise<Buffer> {
    const command = { argv, input, cwd: this.folder, env: { ...baseGitEnvironment(this.folder), ...env } };
    const { code, stdout, stderr } = await this.processes.exchange(
      command,
      { family: this.folder, mostBytes: LIMITS.revisionBytes },
      signal,
    );
    if (code === 0) return stdout;
    const reason = oneLine(stderr.replace(/^(fatal|error): |^@+.*|Please make sure[\s\S]*/gm, ''));
    throw new GitFailed(shorten(reason.replace(/\.$/, ''), 400));
  }

  /** Ends what a daemon that was killed has left running. */
  async endLeftovers(signal: AbortSignal): Promise<void> {
    await this.processes.family(this.folder).terminate(0, signal);
  }
}
