import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { addLine, assign } from '../../src/drivers/ip/assignment.js';
import { keywords } from '../../src/drivers/ip/keywords.js';
import { isNews, parseFailures, parseLinks } from '../../src/host/net/links.js';
import { NameCache } from '../../src/host/net/name-cache.js';
import { announcementPacket, claimIn } from '../../src/host/net/packets.js';
import { bytesOf } from '../../src/util/ip/address.js';
import { load } from '../support/config.js';
import { scratchFolder } from '../support/scratch.js';

const messagesFor = (more) => {
  const lines = Object.entries({ name: '10.0.0.5', dev: 'eth0', ...more }).map((pair) => pair.join(' = '));
  return load(`[ip#1]\n${lines.join('\n')}\n`, 'web.conf').messages;
};

describe('keywords', () => {
  test.each([
    [{ netmask: '255.255.252.0', gateway: '10.0.3.1', network: '10.0.0.0', expose: '443/tcp:8443 53/udp' }],
    [{ name: 'FD00:0::5', netmask: '64', gateway: 'fe80::1', network: 'fd00::/64' }],
    [{ name: '{name}.example.org', dev: 'eth0.7:3', alias: 'false', check_carrier: 'no', wait_dns: '10s' }],
  ])('%j is accepted', (more) => expect(messagesFor(more)).toEqual([]));

  test('the older spellings are accepted', () => {
    expect(load('[ip#1]\nipname = 10.0.0.5\nipdev = eth0\n', 'web.conf').messages).toEqual([]);
  });

  test.each([
    [{ name: '10.0.0.5/24' }, /error.*prefix length in netmask/],
    [{ name: '10.0.0.256' }, /error.*an IP address or a host name/],
    [{ name: '../x' }, /error.*an IP address or a host name/],
    [{ name: 'ff02::1' }, /error.*unicast/],
    [{ name: '0.0.0.0' }, /error.*unicast/],
    [{ name: '' }, /warning.*name: is unset/],
    [{ dev: 'tap@eth0' }, /error.*macvtap/],
    [{ dev: 'eth0 label x' }, /error.*a network device/],
    [{ dev: 'enp0s31f6.1000:1' }, /error.*at most 15/],
    [{ netmask: '255.0.255.0' }, /error.*a prefix length/],
    [{ netmask: '33' }, /error.*at most 32/],
    [{ name: 'fd00::5', netmask: '255.0.0.0' }, /error.*needs a prefix length/],
    [{ name: 'fd00::5', dev: 'eth0:1' }, /warning.*cannot have a label/],
    [{ expose: '70000/tcp' }, /error.*PORT\/PROTOCOL/],
    [{ gateway: '10.1.0.1', netmask: '24' }, /warning.*not in the subnet/],
    [{ network: '10.1.0.0/16' }, /warning.*does not hold 10.0.0.5/],
    [{ network: 'fd00::', netmask: '24' }, /warning.*does not hold/],
    [{ wait_dns: 'soon' }, /wait_dns: .*duration/],
    ...['access', 'devices_from', 'pool', 'size', 'stat_timeout'].map((name) => [
      { [name]: '1' },
      /this keyword is not supported/,
    ]),
  ])('%j is reported', (more, message) =>
    expect(messagesFor(more)).toEqual([expect.stringMatching(message)]),
  );
});

const UP = ['UP', 'LOWER_UP'];
const entry = (local, prefixlen, more) => ({ local, prefixlen, scope: 'global', ...more });
const links = parseLinks(
  JSON.stringify([
    { ifindex: 1, ifname: 'lo', flags: UP, addr_info: [entry('127.0.0.1', 8, { scope: 'host' })] },
    {
      ifindex: 2,
      ifname: 'eth0',
      altnames: ['enp1s0'],
      flags: UP,
      addr_info: [
        entry('10.0.0.1', 24),
        entry('10.0.0.2', 24, { label: 'eth0:1', secondary: true }),
        entry('10.8.0.1', 16, { label: 'eth0:3' }),
        entry('fe80::1', 64, { scope: 'link' }),
      ],
    },
    { ifindex: 3, ifname: 'enx0123456789ab', flags: ['UP'] },
  ]),
);

describe('assigning', () => {
  const lineFor = (name, texts) =>
    addLine(assign(links, name, parseKeywords(keywords, { dev: 'eth0', ...texts })).assignment);

  test.each([
    ['10.8.1.1', {}, '10.8.1.1/16 dev eth0 label eth0:2'],
    ['10.9.1.1', { dev: 'enp1s0', alias: 'false' }, '10.9.1.1/24 dev eth0'],
    ['10.0.0.5', { dev: 'eth0:7', netmask: '255.255.252.0' }, '10.0.0.5/22 dev eth0 label eth0:7'],
    [
      '10.0.0.5',
      { dev: 'enx0123456789ab', netmask: '8', check_carrier: 'no' },
      '10.0.0.5/8 dev enx0123456789ab',
    ],
    ['fd00::5', { netmask: '64' }, 'fd00::5/64 dev eth0 nodad preferred_lft 0'],
  ])('%s with %j', (name, texts, line) => expect(lineFor(name, texts)).toBe(`address add ${line}`));

  test.each([
    ['fd00::5', {}, 'eth0 has no IPv6 address to take a netmask from'],
    ['10.0.0.5', { dev: 'lo' }, 'lo has no IPv4 address to take a netmask from'],
    ['10.0.0.1', { dev: 'lo', netmask: '32' }, '10.0.0.1 is on eth0 already'],
    ['10.0.0.5', { dev: 'eth9' }, 'there is no device eth9'],
    ['10.0.0.5', { dev: 'enx0123456789ab' }, 'has no carrier'],
  ])('%s with %j fails', (name, texts, message) => expect(() => lineFor(name, texts)).toThrow(message));
});

test.each([
  ['2: eth0    inet 10.0.0.2/24 scope global secondary eth0:1', false],
  ['2: eth0    inet 10.0.0.2/24 scope global eth0:1', true],
  ['2: eth0    inet6 fd00::5/64 scope global', true],
  ['Deleted 2: eth0    inet 10.0.0.1/24 scope global eth0', true],
  ['Deleted 2: eth0    inet 10.0.0.9/24 scope global eth0', false],
  ['2: eth0@if4: <NO-CARRIER,BROADCAST,MULTICAST,UP> mtu 1500', true],
])('whether "%s" is news: %s', (event, expected) => expect(isNews(event, links)).toBe(expected));

test('each complaint of a batch goes to its line', () => {
  const failures = parseFailures('File exists\nCommand failed -:2\nNo device\nCommand failed -:11\n');
  expect(Object.fromEntries(failures)).toEqual({ 2: 'File exists', 11: 'No device' });
});

test('an announcement reads back as a claim, and a cut packet as none', () => {
  const mac = '02:00:00:00:00:0a';
  const arp = announcementPacket('10.0.0.5', mac, false).payload;
  const advertisement = announcementPacket('fd00::5', mac, false).payload.subarray(40);
  expect(claimIn(arp)).toEqual({ address: bytesOf('10.0.0.5'), mac });
  expect(claimIn(advertisement)).toEqual({ address: Buffer.from(`fd${'0'.repeat(29)}5`, 'hex'), mac });
  expect(claimIn(arp.subarray(0, 10))).toBeUndefined();
});

describe('the name cache', () => {
  test('is trusted for 19 minutes, by a later daemon too', async () => {
    const folder = scratchFolder();
    await new NameCache(folder, async () => ['10.0.0.5']).resolve('web', 60_000);
    const failing = new NameCache(folder, () => Promise.reject(new Error('no server')));
    const kept = JSON.parse(readFileSync(join(folder, 'web'), 'utf8'));
    for (const minutes of [18, 20]) {
      writeFileSync(join(folder, 'web'), JSON.stringify({ ...kept, at: Date.now() - minutes * 60_000 }));
      const answer = await failing.resolve('web', 60_000);
      expect(answer).toEqual({ addresses: ['10.0.0.5'], failure: 'no server', isTrusted: minutes < 19 });
    }
  });

  test('gives up on a lookup that hangs, and does not pile up more', async () => {
    let lookups = 0;
    const names = new NameCache(scratchFolder(), () => new Promise(() => lookups++));
    await names.resolve('web', 1);
    expect(await names.resolve('web', 1)).toMatchObject({
      failure: 'no answer within 1ms',
      isTrusted: false,
    });
    expect(lookups).toBe(1);
  });
});
