// Input that is within the limits on size, and could yet cost minutes or gigabytes. Each is refused by name.
// Those that must simply be fast are the `extremes` of test/fuzz/targets, which fuzz.test.js runs under a cap.
import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { admitAll } from '../../src/admission/admit.js';
import { compileTemplate } from '../../src/cli/template/render.js';
import { runArgs } from '../../src/drivers/container/run-args.js';
import { parseIni } from '../../src/manifest/ini-reader.js';
import { globMatcher } from '../../src/util/glob.js';
import { evalContext, evaluatorFor, load } from '../support/config.js';
import { service } from '../support/sandbox.js';

const long = 'x'.repeat(100_000);
const READ_LIMIT = /inherited or referred to add up to more than the limit of 8 MiB/;

test.each(['{#env.long}', '{env.long[9]}', '{name[{env.long}]}'])(
  '%s reads a long value only so often',
  (one) => {
    const evaluate = (count) => evaluatorFor({ env: { long, a: one.repeat(count) } }).value('env', 'a');
    expect(evaluate(50)).toBeDefined();
    expect(() => evaluate(100)).toThrow(READ_LIMIT);
  },
);

test('a long value is inherited, or a long list of globs matched, only so often', () => {
  const apps = Array.from({ length: 100 }, (_, at) => `[app#${at}]\ntype=simple\nstart=a\n`).join('');
  expect(load(`tags=${long}\nenvironment=a=${long}\n${apps}`, 'web.conf').messages.join()).toMatch(
    READ_LIMIT,
  );
  expect(() => evaluatorFor({ nodes: '*?'.repeat(300_000) }).value('DEFAULT', 'nodes')).toThrow(READ_LIMIT);
});

test('a bracket that is never closed is a plain character of a glob', () => {
  expect(['a[x', 'b[', 'ax'].map(globMatcher('[ab][*'))).toEqual([true, true, false]);
});

test('a file that is no INI is given up after 200 faults', () => {
  expect(parseIni('x\n'.repeat(1000)).faults).toHaveLength(200);
  const reserved = Array.from({ length: 1000 }, (_, at) => `k${at}=\n`).join('');
  expect(load(`[__proto__]\n${reserved}`, 'web.conf').messages).toHaveLength(200);
});

test('an object may have more faults than a call can have arguments', () => {
  // Keys of three letters, so that this many fit in an object.
  const letters = [...'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz'];
  const keys = letters
    .slice(0, 47)
    .flatMap((a) => letters.flatMap((b) => letters.map((c) => [a + b + c, 1])));
  const value = service('web', {}, Object.fromEntries(keys));
  expect(admitAll([{ value, lenient: true }], { catalog, evalContext }).warnings.length).toBeGreaterThan(
    126_000,
  );
});

test.each([
  ['{{range $}}'.repeat(50), /limit of 5000000 steps/],
  [`${'{{range $}}'.repeat(50)}{{printf "%9999s" 1}}`, /limit of 64 MiB/],
  [`{{$x := "x"}}${'{{$x = print $x $x}}'.repeat(50)}`, /limit of 64 MiB/],
  [`{{$x := printf "%9999s" 1}}{{join $.long (print${' $x'.repeat(100)})}}`, /limit of 64 MiB/],
  [`{{print${' $'.repeat(1000)}}}`, /limit of 64 MiB/],
  [`{{printf "${'%v'.repeat(1000)}"${' $'.repeat(1000)}}}`, /limit of 64 MiB/],
])('a template that runs away is ended: %#', (template, why) => {
  const data = { a: long, b: 1, long: template.includes('join') ? Array(1000).fill(1) : 2 };
  expect(() => compileTemplate(template)(data)).toThrow(why);
});

test.each([
  ['--cpus Infinity', /a number of processors/],
  ['--mount target=/a,tmpfs-mode=x', /an octal mode/],
  [`--ulimit nofile=${'9'.repeat(400)}`, /NAME=SOFT/],
  [`-${'i'.repeat(100)}`, /16 switches in a word/],
])('run_args refuses what the engine could not be told: %#', (text, why) => {
  expect(() => runArgs.parse(text)).toThrow(why);
});
