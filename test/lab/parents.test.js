import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { lab, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

testNeeding('root', 'tini')(
  'after a power loss, a child waits for its parent, whatever its last status says',
  async () => {
    const [node] = (await lab(1)).nodes;
    await node.start();
    const go = node.write('go', '');
    await node.applyReady(
      service('db', { 'app#1': simple('sleep 1000', { ready: `test -e ${go}` }) }),
      service(
        'app',
        { 'app#1': simple(`sh -c '${node.trace('app', 'exec sleep 1000')}'`) },
        { parents: 'db' },
      ),
    );
    await node.powerOff();
    rmSync(go);
    await (await node.powerOn()).start();
    await until(
      async () => (await node.instance('app')).state === 'wait parents' || node.lines('trace').length > 1,
    );
    expect(node.lines('trace')).toEqual(['app']);
    node.write('go', '');
    await until(() => node.lines('trace').length === 2);
  },
);
