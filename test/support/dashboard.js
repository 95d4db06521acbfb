import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { quoteShellWord } from '../../src/config/language/words.js';
import { until } from './until.js';

/** Runs `kedge dashboard` in a sandbox, which ends it. Its stdin stays open, as a terminal's would. */
export async function startDashboard(box, ...args) {
  const [program, ...words] = [...box.program, 'dashboard', ...args];
  const child = spawn(program, words, { env: box.env, cwd: box.folder });
  const running = { child, stdout: '', stderr: '', ended: once(child, 'close') };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      running[name] += text;
    });
  }
  const links = () => running.stdout.split('\n').slice(0, -1);
  await until(() => links().length > 0 || child.exitCode !== null);
  const [link] = links();
  if (!link) throw new Error(`the dashboard did not start: ${running.stderr}`);
  const newLink = () => {
    const { length } = links();
    child.stdin.write('\n');
    return until(() => links()[length]);
  };
  return Object.assign(running, { link, origin: new URL(link).origin, newLink });
}

/** Adds a context for a new user of a listening daemon, and gives the id of its token. */
export async function addContext({ box, server, ca, login }, name, grants) {
  const { token, tokenId } = await login(name, grants);
  const files = ['--ca', box.write('ca.crt', ca), '--token-file', box.write(`${name}.token`, token)];
  await box.ok('context', 'add', name, '--server', server, ...files);
  return tokenId;
}

/** Runs a line that the page offers, as a shell reads it, and gives what it printed. */
export async function runCommand(box, line) {
  const script = `kedge() { ${box.program.map(quoteShellWord).join(' ')} "$@"; }; ${line}`;
  return (await promisify(execFile)('sh', ['-c', script], { env: box.env, cwd: box.folder })).stdout;
}
