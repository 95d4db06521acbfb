import { expect, test } from 'vitest';
import { observationOf } from '../../src/drivers/app/ocf-codes.js';
import { ocfKeywords } from '../../src/drivers/app/ocf-keywords.js';
import { parseMetadata } from '../../src/drivers/app/ocf-metadata.js';

test.each(['heartbeat:nginx', 'ocf:heartbeat:nginx', 'ocf::heartbeat:nginx'])('%s names an agent', (text) => {
  expect(ocfKeywords.agent.type.parse(text)).toEqual({ provider: 'heartbeat', type: 'nginx' });
});

test.each(['nginx', 'ocf:nginx', '..:nginx', 'heartbeat:../x', 'heartbeat:a/b', 'lsb:a:b'])(
  '%s does not',
  (text) => {
    expect(() => ocfKeywords.agent.type.parse(text)).toThrow('expected a provider and an agent');
  },
);

test.each([
  [0, 'up', 'up'],
  [1, 'warn', 'warn'],
  [5, 'warn', 'down'],
  [7, 'down', 'down'],
  [8, 'up', 'up'],
  [190, 'up', 'up'],
  [null, 'warn', 'warn'],
])('code %s is %s for a monitor and %s for a probe', (code, ...statuses) => {
  const result = { action: 'monitor', code, signal: null, output: '' };
  expect([false, true].map((isProbe) => observationOf(result, isProbe).status)).toEqual(statuses);
});

test('meta-data gives the required parameters and the advice for a plain monitor', () => {
  const xml = `<parameters>
    <parameter name="a" required="1"><content type="string" default=""/></parameter>
    <parameter required='1' name='b'><content default="x>y"/></parameter>
    <!-- <parameter name="c" required="1"/> -->
    </parameters>
    <action name="start" timeout="2min"/><action name="stop" timeout="soon"/>
    <action name="monitor" role="Promoted" timeout="1s" interval="1s"/>
    <action name="monitor" depth="10" timeout="2s" interval="2s"/>
    <action name="monitor" depth="0" timeout="30" interval="45s"/>`;
  expect(parseMetadata(xml)).toEqual({
    parameters: ['a', 'b'],
    required: ['a'],
    actions: ['start', 'stop', 'monitor', 'monitor', 'monitor'],
    timeoutsMs: { start: 120_000, monitor: 30_000 },
    monitorIntervalMs: 45_000,
  });
});
