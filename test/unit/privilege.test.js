import { expect, test } from 'vitest';
import { withRootHint } from '../../src/host/system/privilege.js';

test('a refusal is put down to the lack of root only where root is lacking', () => {
  const refusal = 'cannot probe for 192.0.2.10 on eth0: Operation not permitted';
  expect(withRootHint(refusal, 1000)).toBe(`${refusal} (the daemon does not run as root)`);
  expect(withRootHint(refusal, 0)).toBe(refusal);
  expect(withRootHint('there is no such file', 1000)).toBe('there is no such file');
});
