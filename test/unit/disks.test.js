import { expect, test } from 'vitest';
import { assertSoleHolder } from '../../src/drivers/disk/members.js';
import { healthOf } from '../../src/drivers/zfs/zpool.js';
import { allowsAutoAssembly } from '../../src/host/storage/md.js';
import { lastHostIn, parseStatus } from '../../src/host/storage/zpool.js';
import { load } from '../support/config.js';

const messagesFor = (...lines) => load(`[disk#1]\n${lines.join('\n')}\n`, 'db.conf').messages;

test("OpenSVC's stacked arrays, with their blank uuid, load without a word", () => {
  const text = `
[disk#1]
type = md
level = raid1
devs = /dev/mapper/a /dev/mapper/b
uuid =
[md#2]
level = 0
chunk = 128k
devs = {disk#1.exposed_devs[0]} /dev/disk/by-path/pci-0000:00:1f.2-ata-1
[disk#3]
type = crypt
dev = {md#2.exposed_devs[0]}
[disk#4]
type = zpool
poolname = tank
vdev = mirror sda {disk#3.exposed_devs[0]}
create_options = -O compression=on -o ashift=12
[raw#5]
devs = /dev/disk/by-path/pci-0000:00:1f.2-ata-2:/dev/ora/redo
create_char_devices = false
user = oracle
`;
  expect(load(text, 'db.conf').messages).toEqual([]);
});

test.each([
  [['type = md', 'uuid = 1234'], 'error: disk#1.uuid: expected a UUID'],
  [['type = md', 'devs = /a /b', 'name = ../x'], 'error: disk#1.name: expected a name of at most 32'],
  [['type = md', 'devs = /a /b', 'level = multipath'], 'level: the value "multipath" is not supported'],
  [['type = md', 'devs = /a /b', 'bitmap = /file'], 'bitmap: the value "/file" is not supported'],
  [['type = md'], 'devs: needs a value, unless uuid has one'],
  [['type = crypt', 'dev = /a', 'manage_passphrase = true'], 'manage_passphrase: the value "true" is not'],
  [['type = crypt', 'dev = /a', 'create_options = --header /h'], 'the value "--header" is not supported'],
  [['type = zpool', 'name = -a'], 'error: disk#1.name: expected a name'],
  [['type = zpool', 'name = t', 'create_options = -f'], 'the value "-f" is not supported'],
  [['type = zpool', 'name = t', 'create_options = -o cachefile=/c'], 'the value "cachefile=/c" is not'],
  [['type = zpool', 'name = t', 'zone = z'], 'zone: the value "z" is not supported'],
  [['type = raw', 'devs = /a', 'create_char_devices = true'], 'create_char_devices: the value "true" is not'],
  [['type = raw', 'devs = /a', 'user = oracle'], 'user: has no effect'],
  [['type = raw', 'devs = /a:/b:/c'], 'error: disk#1.devs: expected DEVICE or DEVICE:NODE'],
])('%j is named', (lines, message) => {
  expect(messagesFor(...lines)).toEqual([expect.stringContaining(message)]);
});

test('a shared array or pool is refused where several nodes would have it up', () => {
  const check = (shared, isExclusive, peers) => () =>
    assertSoleHolder({ values: { shared }, isExclusive, peers: () => peers });
  expect(check(true, false, ['n2'])).toThrow('n2 could have it up at the same time');
  for (const allowed of [check(true, true, ['n2']), check(true, false, []), check(false, false, ['n2'])])
    expect(allowed).not.toThrow();
});

test.each([
  ['', true],
  ['AUTO homehost -all', false],
  ['# AUTO -all', true],
  ['AUTO +1.x -all', true],
  ['AUTO +imsm # +all\n  -1.x', false],
  ['AUTO +all\nAUTO -all', true],
])('mdadm.conf %j lets udev assemble a foreign array: %s', (text, isAllowed) => {
  expect(allowsAutoAssembly(text)).toBe(isAllowed);
});

const statusOf = (state, scan, rows, errors = 'No known data errors') =>
  `  pool: tank\n state: ${state}\n  scan: ${scan}\nconfig:\n\n\tNAME  STATE  READ WRITE CKSUM\n\ttank  ${state} 0 0 0\n${rows.map((row) => `\t  ${row} 0 0 0\n`).join('')}\nerrors: ${errors}\n`;
const progress =
  'in progress since Sun Jan  3 10:00:00 2027\n\t1G scanned, 1G issued\n\t512M done so far, 42.75% done, 00:01:00 to go';

test.each([
  [
    statusOf('ONLINE', `resilver ${progress}`, ['a ONLINE']),
    { status: 'up', lack: 'it is resilvering, at 42%' },
  ],
  [statusOf('ONLINE', `scrub ${progress}`, ['a ONLINE']), { status: 'up', log: [{ level: 'info' }] }],
  [
    statusOf('DEGRADED', 'resilvered 1G in 00:01:00', ['raidz2-0 DEGRADED', '  a ONLINE', '  b FAULTED']),
    { status: 'up', degradation: 'it is degraded: b is faulted' },
  ],
  [statusOf('ONLINE', 'none', ['cache0 UNAVAIL']), { status: 'up', log: [{ message: 'cache0 is unavail' }] }],
  [
    statusOf('ONLINE', 'none', [], "3 data errors, use '-v'"),
    { degradation: expect.stringContaining('3 data') },
  ],
  [
    statusOf('SUSPENDED', 'none', []),
    { status: 'warn', isBeyondRestart: true, hindrance: 'it is suspended' },
  ],
])("a pool's status in the form of OpenZFS is understood, case %#", (text, seen) => {
  expect(healthOf(parseStatus(text))).toMatchObject(seen);
});

test('a pool that multihost shows to be in use names no host to take it from', () => {
  expect(lastHostIn('in use from another system. Last accessed by n1.lan (hostid=1f) at Sun')).toBe('n1.lan');
  expect(lastHostIn("cannot import 'tank': pool is imported on host 'n1' (hostid=1f).")).toBeUndefined();
});
