import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';

// A test's folders go when it ends, so a failure that is hard to repeat must bring its own evidence.

const LINES = Number(process.env.KEDGE_TEST_LOG_LINES ?? 12);
const LINE_LENGTH = 300;

function logsBelow(folder) {
  try {
    return readdirSync(folder, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile() && entry.name.endsWith('.log') && entry.name !== 'etcd.log')
      .map((entry) => join(entry.parentPath, entry.name));
  } catch {
    return [];
  }
}

/** If the test has failed, adds the ends of the nodes' logs to its error. */
export function attachLogs({ result }, boxes) {
  const [error] = result?.errors ?? [];
  if (!error) return;
  for (const { root, env } of boxes) {
    const folder = join(root, 'var/log');
    for (const path of logsBelow(folder)) {
      const lines = readFileSync(path, 'utf8').split('\n').filter(Boolean).slice(-LINES);
      const quoted = lines.map((line) => `\n  ${line.slice(0, LINE_LENGTH)}`).join('');
      if (quoted) error.message += `\n${env.KEDGE_NODE}, ${relative(folder, path)}:${quoted}`;
    }
  }
}
