import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { KedgeError } from '../../errors.js';
import { decodeText } from '../../manifest/text.js';
import { type Cli, UsageError } from '../context.js';
import { formatTable } from '../output/table.js';
import { print, tell } from '../output/terminal.js';
import { ContextFile, contextsPath, LOCAL_CONTEXT } from '../remote-contexts.js';

interface AddOptions {
  server: string;
  ca: string;
  tokenFile?: string;
  certificate?: string;
  key?: string;
  force?: boolean;
}

const open = (cli: Cli): ContextFile => new ContextFile(contextsPath(cli.env));

export function add(cli: Cli, name: string, { server, tokenFile, force, ...files }: AddOptions): void {
  if (!/^[a-z\d][\w-]*$/i.test(name) || [LOCAL_CONTEXT, 'current'].includes(name)) {
    throw new UsageError(
      `a context's name is letters, digits, - and _, and is neither ${LOCAL_CONTEXT} nor current`,
    );
  }
  const contexts = open(cli);
  if (contexts.entries.has(name) && !force)
    throw new KedgeError('already-exists', `the context ${name} exists already; --force replaces it`);
  const paths = Object.fromEntries(Object.entries(files).map(([key, path]) => [key, resolve(path)]));
  const token = tokenFile && decodeText(readFileSync(tokenFile === '-' ? 0 : tokenFile)).trim();
  contexts.entries.set(name, { server, ...paths, ...(token && { token }) });
  // Nothing is saved that could not be used.
  contexts.target(name);
  contexts.save();
  tell(`added ${name}; choose it with \`kedge context use ${name}\` or --context ${name}`);
}

export function use(cli: Cli, name: string): void {
  const contexts = open(cli);
  contexts.assertKnown(name);
  contexts.current = name;
  contexts.save();
  tell(`commands now go to ${contexts.entries.get(name)?.server ?? "this host's daemon"}`);
}

export function remove(cli: Cli, name: string): void {
  const contexts = open(cli);
  contexts.assertKnown(name);
  if (name === LOCAL_CONTEXT) throw new UsageError(`${LOCAL_CONTEXT} cannot be removed`);
  // Falling back silently would send the next command to another cluster.
  if (name === contexts.current)
    throw new KedgeError('precondition', `${name} is the current context; choose another first`);
  contexts.entries.delete(name);
  contexts.save();
}

export function current(cli: Cli): void {
  print(cli.context ?? open(cli).current);
}

export function list(cli: Cli): void {
  const contexts = open(cli);
  const rows = [
    [LOCAL_CONTEXT, cli.paths.socket, 'socket'],
    ...[...contexts.entries].map(([name, { server = '', token }]) => [
      name,
      server,
      token ? 'token' : 'certificate',
    ]),
  ];
  const chosen = cli.context ?? contexts.current;
  print(
    formatTable([
      ['CURRENT', 'NAME', 'SERVER', 'PROOF'],
      ...rows.map((row) => [row[0] === chosen ? '*' : '', ...row]),
    ]),
  );
}
