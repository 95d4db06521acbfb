import { messageOf } from '../../../errors.js';
import { VERSION } from '../../../version.js';
import { type Cli, Reported } from '../../context.js';
import { print, tell } from '../../output/terminal.js';

async function printVersions(output: string, server?: { version: string; node: string }): Promise<void> {
  if (output === 'table')
    return print(`Client Version: ${VERSION}${server ? `\nServer Version: ${server.version}` : ''}`);
  const data = {
    clientVersion: { version: VERSION },
    serverVersion: server && { version: server.version, node: server.node },
  };
  (await import('../../output/render.js')).rendererFor({ output })(data, () => '');
}

export async function version(
  cli: Cli,
  { client, output }: { client?: boolean; output: string },
): Promise<void> {
  if (client) return printVersions(output);
  try {
    await printVersions(output, await (await cli.client()).daemon.status({}));
  } catch (error) {
    await printVersions(output);
    tell(`error: ${messageOf(error)}`);
    throw new Reported();
  }
}
