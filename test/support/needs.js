import { existsSync } from 'node:fs';
import { test } from 'vitest';
import { findTool } from '../../src/host/system/tools.js';

function isMet(need) {
  if (need === 'root') return process.getuid() === 0;
  return need.startsWith('/') ? existsSync(need) : findTool(need) !== undefined;
}

export const unmet = (needs) => needs.filter((need) => !isMet(need));

/** A `test` that needs root, programs or files. Without them it is skipped by name, or fails under CI. */
export function testNeeding(...needs) {
  const missing = unmet(needs);
  if (missing.length === 0) return test;
  const why = `needs ${missing.join(', ')}; as root, run npm run test:setup`;
  if (!process.env.CI) return (name, body) => test.skip(`${name} (${why})`, body);
  return (name) =>
    test(name, () => {
      throw new Error(why);
    });
}
