import { launch } from './sandbox.js';

const quoted = (word) => `'${word.replaceAll("'", `'\\''`)}'`;

/** Starts a program on a real terminal of that size. Its `stdout` is all that the terminal was sent. */
export function onTerminal(argv, { columns = 80, rows = 24, type = 'xterm', env, ...options }) {
  const command = `stty cols ${columns} rows ${rows}; exec ${argv.map(quoted).join(' ')}`;
  return launch(['script', '--quiet', '--return', '--command', command, '/dev/null'], {
    env: { ...env, TERM: type, SHELL: '/bin/sh' },
    keepsInput: true,
    ...options,
  });
}
