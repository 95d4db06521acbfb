import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { labCluster, settlesOn } from '../support/cluster.js';
import { DNS_NEEDS, digger, dnsBackend, movingService, PDNS_MANIFEST, PDNS_NEEDS } from '../support/dns.js';
import { pidOf, signal } from '../support/failover-lab.js';
import { lab as openLab, service, simple, until } from '../support/fixtures.js';
import { addressOf } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';

const gives = (dig, question, ...data) =>
  until(async () => String((await dig(question)).data.sort()) === String(data));
const misses = (dig, question) => until(async () => (await dig(question)).status === 'NXDOMAIN');
const backendOn = (node, name) => node.client.get({ kind: 'DnsBackend', name });

testNeeding(...DNS_NEEDS)(
  'wait_dns has the name there for what starts next, and a dead app takes it away',
  async () => {
    const [node] = (await openLab(1)).nodes;
    await node.start();
    const design = `{ apiVersion: kedge/v1, kind: DnsBackend, metadata: { name: local }, spec: { type: builtin, listen: "127.0.0.1:5300" } }`;
    await node.ok('apply', '--wait', '-f', node.write('local.yaml', design));
    const dig = digger('127.0.0.1', 5300, node);
    const ask = (name) =>
      `dig -r +short @127.0.0.1 -p 5300 ${name}.root.svc.default | sed s/^/${name}=/ >> ${node.path('seen')}`;
    const app = (name) =>
      simple(`${ask(name)}; test ! -e ${node.path('broken')} && exec sleep 1000`, { min_uptime: '300ms' });
    await node.applyReady(
      service('early', {
        'ip#1': { name: addressOf(101), dev: 'eth0', wait_dns: '1m' },
        'app#1': app('early'),
      }),
      service('late', {
        'ip#1': { name: addressOf(102), dev: 'eth0' },
        'app#1': simple('sleep 1000', { blocking_pre_start: ask('late') }),
      }),
    );
    await gives(dig, 'late.root.svc.default', addressOf(102));
    await until(() => node.lines('seen').length > 0);
    expect(node.lines('seen')).toEqual([`early=${addressOf(101)}`]);

    node.write('broken', '');
    await node.sh(`kill ${await node.pid('early')}`);
    await misses(dig, 'early.root.svc.default');
    node.write('seen', '');
    await node.sh(`rm ${node.path('broken')}`);
    await node.reaches('early', 'ready');
    await until(() => node.lines('seen').includes(`early=${addressOf(101)}`));
  },
);

testNeeding(...DNS_NEEDS, 'etcd')(
  'a start fails, and is undone, if the store keeps its records past wait_dns',
  async () => {
    const [node] = (await labCluster(1)).nodes;
    const etcd = await pidOf(node, 'etcd');
    const freezing = { blocking_pre_start: `/bin/kill -STOP ${etcd}`, post_stop: `/bin/kill -CONT ${etcd}` };
    await node.apply(
      service('web', { 'ip#1': { name: addressOf(103), dev: 'eth0', wait_dns: '200ms', ...freezing } }),
    );
    const { status } = await node.reaches('web', 'StartFailed');
    expect(status.message).toContain('its DNS records did not appear within 200ms');
    await until(async () => !(await node.hasAddress(addressOf(103))));
  },
);

testNeeding(...DNS_NEEDS, 'etcd')(
  'every node gives the same zone, through a power loss and with etcd down',
  async () => {
    const lab = await labCluster(3);
    const [n1, n2, n3] = lab.nodes;
    const flex = { nodes: '*', topology: 'flex', flex_target: 3, orchestrate: 'ha' };
    const own = Object.fromEntries([1, 2, 3].map((n) => [`name@n${n}`, addressOf(110 + n)]));
    await n3.apply(
      dnsBackend('all', { type: 'builtin', listen: '0.0.0.0' }),
      movingService('web', {}, { wait_dns: '1m' }),
      service('farm', { 'ip#1': { ...own, dev: 'eth0' } }, flex),
    );
    const digs = lab.nodes.map(({ address }) => digger(address, 53, lab));
    for (const dig of digs) {
      await gives(dig, 'web.root.svc.default', addressOf(101));
      await gives(dig, 'farm.root.svc.default', ...[111, 112, 113].map((n) => addressOf(n)));
    }
    // A wildcard takes in addresses as they come, and answers from the one that was asked.
    await gives(
      digger(addressOf(112), 53, lab),
      'default NS',
      'ns1.default.',
      'ns2.default.',
      'ns3.default.',
    );
    const serialOf = async (dig) => Number((await dig('default SOA')).data[0].split(' ')[2]);
    const commonSerial = (some) =>
      until(async () => {
        const serials = new Set(await Promise.all(some.map(serialOf)));
        return serials.size === 1 && [...serials][0];
      });
    const before = await commonSerial(digs);

    await n1.powerOff();
    await settlesOn(n3, 'web', 'n2');
    for (const dig of digs.slice(1)) {
      await gives(dig, 'web.root.svc.default', addressOf(102));
      await gives(dig, 'farm.root.svc.default', addressOf(112), addressOf(113));
      await misses(dig, 'farm.root.svc.n1.node.default');
    }
    await until(async () => (await backendOn(n3, 'all')).status.message === 'Listening on n2, n3.');
    expect((await backendOn(n3, 'all')).status.nodes.n1.message).toMatch(/^The node is out/);

    // A daemon that never saw a deletion has the serial of one that did.
    await n3.ok('delete', 'svc', 'web', '--force', '--wait');
    await n3.ok('daemon', 'restart');
    await misses(digs[2], 'web.root.svc.default');
    expect(await commonSerial(digs.slice(1))).toBeGreaterThan(before);
    await until(
      async () => (await n2.ok('daemon', 'dns', 'dump')) === (await n3.ok('daemon', 'dns', 'dump')),
    );

    await signal(n2, 'etcd', 'STOP');
    await expect(n3.client.apply([{ manifest: service('late', {}) }])).rejects.toThrow();
    expect((await digs[2]('farm.root.svc.default')).data.sort()).toEqual([addressOf(112), addressOf(113)]);
    expect(await n3.ok('daemon', 'dns', 'dump')).toMatch(/^farm.root.svc.default. +60 +IN +A +10.77.0.113$/m);
  },
);

testNeeding(...PDNS_NEEDS, 'etcd')(
  'the PowerDNS manifest serves the zone on the nodes of cluster.dns, and follows changes',
  async () => {
    const lab = await labCluster(3);
    const [n1, n2, n3] = lab.nodes;
    await n1.ok('cluster', 'set', '--kw', 'cluster.name=cluster1');
    await n1.ok('cluster', 'set', '--kw', `cluster.dns+=${n2.address}`, '--kw', `cluster.dns+=${n3.address}`);
    await until(async () => (await backendOn(n1, 'cluster-dns')).status.message === 'Listening on n2, n3.');
    const socketOf = (node) => join(node.root, 'var/dns/pdns.sock');
    const socket = socketOf(n2);
    expect([statSync(socket).mode & 0o777, statSync(socketOf(n1), { throwIfNoEntry: false })]).toEqual([
      0o600,
      undefined,
    ]);

    // All other names go to a server of the test's own, in a daemon that is no member.
    const outside = ['env', `KEDGE_ROOT=${lab.path('outside')}`, ...lab.program].join(' ');
    const forward = `${addressOf(254)}:5399`;
    const upstream = lab.write('upstream.json', dnsBackend('upstream', { type: 'builtin', listen: forward }));
    await lab.sh(`${outside} daemon start; ${outside} apply --wait -f ${upstream}`);
    const env = ['--env', 'port=1216', '--env', `forward=${forward}`];
    await n1.ok('system/svc/dns', 'deploy', '--config', PDNS_MANIFEST, ...env, '--wait');
    await n1.reaches('dns', 'ready', 'system');
    expect(Object.keys((await n1.get('dns', 'system')).status.instances).sort()).toEqual(['n2', 'n3']);
    const [server, recursor] = [1216, 53].map((port) => digger(n2.address, port, lab));
    const everywhere = [server, recursor, digger(n3.address, 53, lab)];
    await gives(recursor, 'ns1.default', addressOf(254));

    // These misses are now cached for a minute, unless something flushes them.
    const name = 'web.root.svc.cluster1';
    for (const dig of everywhere) await misses(dig, name);
    await recursor(`-x ${addressOf(101)}`);
    const soon = (dig, question, ...data) =>
      until(async () => String((await dig(question)).data.sort()) === String(data), 15_000);
    await n1.applyReady(movingService('web', {}, { expose: '443/tcp' }));
    for (const dig of everywhere) await soon(dig, name, addressOf(101));
    await soon(recursor, `-x ${addressOf(101)}`, `1.${name}.`, '1.web.root.svc.n1.node.cluster1.');
    await soon(recursor, `_https._tcp.${name} SRV`, '0 10 443 web.root.svc.n1.node.cluster1.');
    for (const dig of [server, recursor]) {
      expect((await dig('WEB.Root.svc.Cluster1')).data).toEqual([addressOf(101)]);
      expect(await dig('svc.cluster1')).toMatchObject({ status: 'NOERROR', data: [] });
    }

    // The commands with which OpenSVC's manual verifies a backend.
    const soa = /^dns.cluster1. hostmaster.cluster1. \d+ 7200 3600 432000 86400$/m;
    const lookup = `{"method": "lookup", "parameters": {"qname": "cluster1.", "qtype": "SOA"}}`;
    const list = `{"method": "list", "parameters": {"zonename": "cluster1."}}`;
    expect(JSON.parse(await n2.sh(`echo '${lookup}' | socat -t 30 - ${socket}`))).toEqual({
      result: [
        { ttl: 60, qname: 'cluster1.', qtype: 'SOA', domain_id: -1, content: expect.stringMatching(soa) },
      ],
    });
    expect(await n2.sh(`dig +short cluster1. SOA @${n2.address} -p 1216`)).toMatch(soa);
    expect(await n2.sh(`dig +short cluster1. SOA @${n2.address}`)).toMatch(soa);
    const rowsOf = (text) =>
      text
        .trim()
        .split('\n')
        .map((row) => row.split(/\s+/).join(' '))
        .filter((row) => !/ SOA |arpa\. /.test(row))
        .sort();
    const dumped = rowsOf(await n2.ok('daemon', 'dns', 'dump'));
    expect(dumped).toEqual(
      expect.arrayContaining(['cluster1. 3600 IN NS ns2.cluster1.', `ns2.cluster1. 60 IN A ${n3.address}`]),
    );
    expect(rowsOf(await n1.sh(`dig +noall +answer cluster1. AXFR @${n2.address} -p 1216`))).toEqual(dumped);
    const { result } = JSON.parse(await n2.sh(`echo '${list}' | socat -t 30 - unix:/${socket} | jq`));
    expect(
      rowsOf(result.map((row) => `${row.qname} ${row.ttl} IN ${row.qtype} ${row.content}`).join('\n')),
    ).toEqual(dumped);

    const replies = await n2.sh(`printf 'nonsense\n{"method": "initialize"}' | socat -t 30 - ${socket}`);
    expect(replies).toBe('{"result":false,"log":["a request is one line of JSON"]}\n{"result":true}\n');
    expect(await n2.sh(`head -c 70000 /dev/zero | socat -s -t 30 - ${socket} || true`)).toContain(
      'at most 65536 bytes',
    );

    await n2.ok('daemon', 'restart');
    await n1.ok('web', 'switch', '--wait');
    for (const dig of everywhere) await soon(dig, name, addressOf(102));
    expect((await backendOn(n1, 'cluster-dns')).status.message).toBe('Listening on n2, n3.');

    await n1.ok('delete', 'svc', 'dns', '-n', 'system', '--wait');
    await n1.ok('cluster', 'unset', '--kw', 'cluster.dns');
    await until(() => !statSync(socket, { throwIfNoEntry: false }));
    // The node closes its socket and the leader deletes the backend, in either order.
    await until(async () => (await n1.client.list({ kind: 'DnsBackend' })).length === 0);
  },
);
